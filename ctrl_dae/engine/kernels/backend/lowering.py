"""The primitives of the kernels' language, as LLVM instructions. `language` has them as Python."""

from collections.abc import Callable, Iterator
from typing import Any

from llvmlite import ir
from numba import extending, float64, intp
from numba.core import cgutils, types

from .. import fields
from ..language import (
    LANES,
    between,
    each,
    flat,
    like,
    matrix,
    multiply_add,
    scratch,
    sum_products,
    unpin,
)
from .functions import overload

overload(each, lambda stop: lambda stop: range(stop))
overload(between, lambda start, stop: lambda start, stop: range(start, stop))


def _floats(dimensions: int) -> Any:
    return types.Array(float64, dimensions, "C")


def _primitive(function: Any, typer: Callable[..., Any]) -> Callable[..., None]:
    """Compile `function` to the instructions that the decorated function emits, in place."""
    extending.type_callable(function)(lambda _: typer)

    def register(emit: Callable[..., Any]) -> None:
        def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return emit(
                _Code(context, builder, signature), *zip(signature.args, arguments, strict=True)
            )

        extending.lower_builtin(function, types.VarArg(types.Any))(lower)

    return register


Value = tuple[Any, Any]  # numba's type, and LLVM's value


class _Code:
    """Instructions that the primitives share."""

    def __init__(self, context: Any, builder: Any, signature: Any) -> None:
        self.context = context
        self.builder = builder
        self.result = signature.return_type
        # Otherwise short loops become calls of memset and memcpy, which take longer than they do.
        # llvmlite's own `add` does not know this attribute.
        set.add(builder.function.attributes, '"no-builtins"')

    def constant(self, number: int) -> Any:
        return self.context.get_constant(intp, number)

    def integer(self, value: Value) -> Any:
        return self.context.cast(self.builder, value[1], value[0], intp)

    def parts(self, array: Value) -> Any:
        return self.context.make_array(array[0])(self.context, self.builder, array[1])

    def shape(self, array: Value) -> list[Any]:
        return cgutils.unpack_tuple(self.builder, self.parts(array).shape)

    def product(self, shape: list[Any]) -> Any:
        return self.builder.mul(shape[0], self.product(shape[1:])) if shape else self.constant(1)

    def array(self, data: Any, shape: list[Any]) -> Any:
        """View memory as a contiguous array."""
        array = self.context.make_array(_floats(len(shape)))(self.context, self.builder)
        item = self.constant(8)
        strides = [self.product([*shape[k + 1 :], item]) for k in range(len(shape))]
        self.context.populate_array(
            array, data=data, shape=shape, strides=strides, itemsize=item, meminfo=None
        )
        return array._getvalue()

    def on_stack(self, shape: list[Any]) -> Any:
        """Return stack memory, which the optimiser can keep in registers."""
        data = self.builder.alloca(self.context.get_data_type(float64), size=self.product(shape))
        data.align = 8 * LANES
        return self.array(data, shape)

    def address(self, vector: Value, start: Any, lanes: int) -> Any:
        """Point at so many entries of a vector, as one value."""
        data = self.at(vector, start, self.constant(lanes))
        return self.builder.bitcast(data, ir.VectorType(ir.DoubleType(), lanes).as_pointer())

    def entries(self, value: Value, start: Any, lanes: int) -> Any:
        """Load so many entries of a vector, or repeat a number so many times."""
        if isinstance(value[0], types.Array):
            return self.builder.load(self.address(value, start, lanes), align=8)
        number = self.context.cast(self.builder, value[1], value[0], float64)
        repeated = ir.VectorType(ir.DoubleType(), lanes)(None)
        for lane in range(lanes):
            repeated = self.builder.insert_element(repeated, number, self.constant(lane))
        return repeated

    def count(self, start: Any, stop: Any, step: int) -> Iterator[Any]:
        """Emit a loop, whose body is what the caller emits for the one index that this yields."""
        with cgutils.for_range_slice(self.builder, start, stop, self.constant(step)) as (k, _):
            yield k
            body = self.builder.block
        body.terminator.set_metadata("llvm.loop", self.left_alone())

    def chunks(self, vector: Value) -> Iterator[tuple[Any, int]]:
        """Emit loops over a vector, `LANES` entries at a time and then singly."""
        size = self.shape(vector)[0]
        whole = self.builder.and_(size, self.constant(-LANES))
        for lanes, first, stop in ((LANES, self.constant(0), whole), (1, whole, size)):
            for k in self.count(first, stop, lanes):
                yield k, lanes

    def left_alone(self) -> Any:
        """Return the mark of a loop that is too short to gain by being vectorised or split."""
        module = self.builder.module
        hints = [
            ["llvm.loop.unroll.runtime.disable"],
            ["llvm.loop.isvectorized", ir.IntType(32)(1)],
        ]
        mark = ir.MDValue(module, [], name=str(len(module.metadata)))
        mark.operands = (mark, *map(module.add_metadata, hints))
        return mark

    def at(self, vector: Value, start: Any, count: Any) -> Any:
        """Point at the first of `count` entries of a vector."""
        whole = self.parts(vector)
        if self.context.enable_boundscheck:
            limit = self.builder.add(whole.nitems, self.constant(1))
            cgutils.do_boundscheck(
                self.context, self.builder, self.builder.add(start, count), limit
            )
        return self.builder.gep(whole.data, [start])

    def inside(self, vector: Value, start: Any, shape: list[Any]) -> Any:
        """View part of a vector."""
        return self.array(self.at(vector, start, self.product(shape)), shape)

    def side(self, dimension: str | int | type, size: Value) -> Any:
        if isinstance(dimension, type):
            return self.places(dimension, size)[1]
        if isinstance(dimension, int):
            return self.constant(dimension)
        k = size[0].fields.index(dimension)
        return self.integer((size[0][k], self.builder.extract_value(size[1], k)))

    def places(self, declaration: type, size: Value) -> tuple[dict[str, Any], Any]:
        """Return each field's start and shape, and the length of all."""
        places = {}
        start = self.constant(0)
        for name, spec in fields.declared(declaration).items():
            shape = [self.side(k, size) for k in spec.shape]
            places[name] = (start, shape)
            start = self.builder.add(start, self.product(shape))
        return places, start


def _contiguous(array: Any, result: Any) -> Any:
    return result if array.dtype == float64 and array.layout == "C" else None


def _scratch_type(rows: Any, columns: Any = None) -> Any:
    return _floats(1 if columns is None else 2)


def _multiply_add_type(a: Any, b: Any, c: Any, out: Any) -> Any:
    arrays = (kind for kind in (a, b, c, out) if isinstance(kind, types.Array))
    return types.none if all(_contiguous(array, array.ndim == 1) for array in arrays) else None


def _sum_products_type(a: Any, M: Any, c: Any, out: Any) -> Any:
    matrices = _contiguous(a, a.ndim <= 2) and _contiguous(M, M.ndim == 2)
    return _multiply_add_type(None, None, c, out) if matrices else None


def _view_type(declaration: Any, vector: Any, size: Any) -> Any:
    kinds = [
        _floats(len(spec.shape)) for spec in declaration.instance_class._field_defaults.values()
    ]
    return _contiguous(vector, types.BaseTuple.from_types(kinds, declaration.instance_class))


@_primitive(scratch, _scratch_type)
def _scratch(code: _Code, *shape: Value) -> Any:
    return code.on_stack([code.integer(side) for side in shape])


@_primitive(like, lambda array: _floats(array.ndim))
def _like(code: _Code, array: Value) -> Any:
    return code.on_stack(code.shape(array))


@_primitive(flat, lambda array: _contiguous(array, _floats(1)))
def _flat(code: _Code, array: Value) -> Any:
    return code.array(code.parts(array).data, [code.product(code.shape(array))])


@_primitive(matrix, lambda vector, start, rows, columns: _contiguous(vector, _floats(2)))
def _matrix(code: _Code, vector: Value, start: Value, *shape: Value) -> Any:
    return code.inside(vector, code.integer(start), [code.integer(side) for side in shape])


@_primitive(multiply_add, _multiply_add_type)
def _multiply_add(code: _Code, a: Value, b: Value, c: Value, out: Value) -> Any:
    builder = code.builder
    for k, lanes in code.chunks(out):
        result = builder.fmul(code.entries(a, k, lanes), code.entries(b, k, lanes))
        if c[0] != types.none:
            result = builder.fadd(result, code.entries(c, k, lanes))
        builder.store(result, code.address(out, k, lanes), align=8)
    return code.context.get_dummy_value()


@_primitive(sum_products, _sum_products_type)
def _sum_products(code: _Code, a: Value, M: Value, c: Value, out: Value) -> Any:
    builder = code.builder

    def row(array: Value, r: Any, k: Any, lanes: int) -> Any:
        if array[0].ndim == 1:
            number = builder.load(code.at(array, r, code.constant(1)))
            return code.entries((float64, number), k, lanes)
        return code.entries(array, builder.add(builder.mul(r, code.shape(array)[1]), k), lanes)

    start = (intp, code.constant(0)) if c[0] == types.none else c
    for k, lanes in code.chunks(out):
        total = cgutils.alloca_once_value(builder, code.entries(start, k, lanes))
        for r in code.count(code.constant(0), code.shape(a)[0], 1):
            product = builder.fmul(row(a, r, k, lanes), row(M, r, k, lanes))
            builder.store(builder.fadd(builder.load(total), product), total)
        builder.store(builder.load(total), code.address(out, k, lanes), align=8)
    return code.context.get_dummy_value()


@_primitive(fields.view, _view_type)
def _view(code: _Code, declaration: Value, vector: Value, size: Value) -> Any:
    places = code.places(declaration[0].instance_class, size)[0]
    views = [code.inside(vector, *places[name]) for name in code.result.fields]
    return code.context.make_tuple(code.builder, code.result, views)


@_primitive(fields.length, lambda declaration, size: intp)
def _length(code: _Code, declaration: Value, size: Value) -> Any:
    return code.places(declaration[0].instance_class, size)[1]


def _unpinned_type(size: Any) -> Any:
    """Keep pinned sides in the type, so that scratch has a known size, and can be in registers."""
    sides = [types.literal(len(k)) if isinstance(k, types.BaseTuple) else intp for k in size]
    return types.NamedTuple(sides, size.instance_class)


@_primitive(unpin, _unpinned_type)
def _unpin(code: _Code, size: Value) -> Any:
    given = zip(size[0], cgutils.unpack_tuple(code.builder, size[1]), strict=True)
    sides = [
        code.constant(len(side[0])) if isinstance(side[0], types.BaseTuple) else code.integer(side)
        for side in given
    ]
    return code.context.make_tuple(code.builder, code.result, sides)
