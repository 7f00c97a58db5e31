"""Register the marked kernels with numba, so that compiled code can call them."""

import types
from collections.abc import Callable
from typing import Any

import numba
from llvmlite.binding import Linkage
from numba import extending
from numba.core import codegen, compiler

from .. import language


class _Unoptimised(codegen.JITCodeLibrary):
    """Code that is only ever linked into a `_Whole`.

    numba would link its callees into it, optimise it and make machine code, and again at each level
    of calls above it. Skipping that halves the time that a law takes to compile.
    """

    def finalize(self) -> None:
        self._finalized = True


class _InnerCompiler(compiler.Compiler):
    """Compiles a kernel that only other kernels call, into an `_Unoptimised` library."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.state.library = _Unoptimised(self.state.targetctx.codegen(), "kernel")
        self.state.flags.no_compile = True

    def compile_extra(self, func: Any) -> Any:
        # numba would compile a kernel again for callers with other options, to the same code.
        variant = func, tuple(self.state.args), self.state.flags.get_mangle_string()
        if variant not in _compiled:
            result = super().compile_extra(func)
            key = [func].append  # never called, but numba files it under a distinct built-in
            result.target_context.insert_user_function(key, result.fndesc, [result.library])
            unused = {"metadata": None, "type_annotation": None}  # these hold all of numba's IR
            _compiled[variant] = result._replace(entry_point=key, **unused)
        return _compiled[variant]


class _Whole(codegen.JITCodeLibrary):
    """An entry point with all the kernels that it calls, which nothing else can call.

    The optimiser may then drop the parts of their arguments that they do not use. A law's constants
    are hundreds of words, which every call would otherwise copy.
    """

    def finalize(self) -> None:
        # The linker takes only the functions that have been asked for, so callers go first.
        self._linking_libraries = list(_callees_first(self, {}))[-2::-1]
        super().finalize()

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage == Linkage.linkonce_odr and "ctrl_dae" in function.name:
                function.linkage = Linkage.internal
        super()._optimize_final_module()


def _callees_first(library: Any, seen: dict[Any, None]) -> dict[Any, None]:
    """Add to `seen` all that `library` calls, and then itself."""
    if library not in seen:
        for callee in library._linking_libraries:
            _callees_first(callee, seen)
        seen[library] = None
    return seen


class _EntryCompiler(compiler.Compiler):
    """Compiles a kernel that Python calls, into a `_Whole` library."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.state.library = _Whole(self.state.targetctx.codegen(), "entry")
        self.state.library.enable_object_caching()


#: No heap and no reference counts; division by zero gives infinity; no entry point for C.
_OPTIONS: Any = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_INNER = _OPTIONS | {"pipeline_class": _InnerCompiler}
_compiled: dict[Any, Any] = {}
_registered: set[Callable[..., Any]] = set()


def entry_point(function: Callable[..., Any], name: str) -> Any:
    """Return a new numba function for the kernel `function`, which Python can call."""
    _register_new_kernels()
    entry = types.FunctionType(function.__code__, function.__globals__)
    entry.__qualname__ = name
    return numba.njit(entry, nogil=True, pipeline_class=_EntryCompiler, **_OPTIONS)


def overload(function: Callable[..., Any], choose: Callable[..., Any]) -> None:
    """Compile `function` as the one that `choose` returns for the types of its arguments."""
    extending.overload(function, _INNER | {"forceinline": True}, strict=False)(choose)


def _register_new_kernels() -> None:
    for function in _new(language.kernels):
        options = dict(language.kernels[function])
        if options.pop("returns_view", False):
            # Without reference counts, a function may return a view only if numba pastes its
            # code into the caller's. It does so for whatever has these two attributes.
            vars(function).update(py_func=function, targetoptions={"inline": "always"})
        extending.register_jitable(**_INNER, **options)(function)
    for function in _new(language.twins):
        overload(function, _always(language.twins[function]))
    for function in _new(language.methods):
        overload(function, _method(function.__name__))


def _new(functions: Any) -> list[Callable[..., Any]]:
    """Return those that are not yet registered, and count them as registered."""
    new = [function for function in list(functions) if function not in _registered]
    _registered.update(new)
    return new


def _always(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *arguments: function


def _method(name: str) -> Callable[..., Any]:
    return lambda owner, *arguments: getattr(owner.instance_class, name, _absent)


def _absent(owner: Any, *arguments: Any) -> None:
    pass
