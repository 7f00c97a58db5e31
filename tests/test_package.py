"""The package as a whole: its layers, what it loads, and where it can be installed."""

import ast
import inspect
import subprocess
import sys
from collections import defaultdict
from importlib.util import resolve_name
from pathlib import Path

import pytest

import ctrl_dae as dae

PACKAGE = Path(dae.__file__).parent
#: From the bottom up. A part may import only itself and parts of earlier rows.
LAYERS = [
    "_checks _draw _files _progress",
    "_matrices",
    "engine errors",
    "description",
    "laws",
    "network _moved",
    "simulation",
    "analysis blocks node offline",
    "scenarios settled verification",
    "plotting",
    "readers",
    "cli",
    "__main__",
]


def python(code, **keywords):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **keywords)


def imports_against(layers, folder):
    """List the imports between the parts of a folder that do not run down its `layers`."""
    height = {part: k for k, row in enumerate(layers) for part in row.split()}
    prefix = ".".join(folder.relative_to(PACKAGE.parent).parts) + "."
    wrong = []
    for file in set(folder.rglob("*.py")) - {folder / "__init__.py"}:
        package = ".".join(file.parent.relative_to(PACKAGE.parent).parts)
        own = file.relative_to(folder).with_suffix("").parts[0]
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
            if isinstance(node, ast.ImportFrom):
                base = resolve_name("." * node.level + (node.module or ""), package)
                names = [f"{base}.{alias.name}" for alias in node.names]
            for name in names:
                part = name.removeprefix(prefix).split(".")[0]
                between_parts = name.startswith(prefix) and part not in (own, "__version__")
                if between_parts and height[part] >= height[own]:
                    wrong.append(f"{file} imports {name}")
    return wrong


@pytest.mark.slow
def test_imports_run_downward_only():
    assert not imports_against(LAYERS, PACKAGE)


def test_imports_run_downward_between_the_kinds_of_analysis():
    layers = ["numerics", "stability", "bounds kalman", "api"]
    assert not imports_against(layers, PACKAGE / "analysis")
    assert imports_against(layers[::-1], PACKAGE / "analysis")


@pytest.mark.slow
def test_a_name_stands_for_one_class_and_for_one_constant():
    meanings = defaultdict(set)
    for file in PACKAGE.rglob("*.py"):
        for node in ast.parse(file.read_text(encoding="utf-8")).body:
            if isinstance(node, ast.ClassDef):
                meanings[node.name].add(file)
            elif isinstance(node, ast.Assign) and (name := ast.unparse(node.targets[0])).isupper():
                meanings[name].add(ast.unparse(node.value))
    assert not {name: found for name, found in meanings.items() if len(found) > 1}


@pytest.mark.slow
def test_heavy_dependencies_load_on_first_use_and_missing_extras_are_named():
    code = """
import importlib, sys, ctrl_dae as dae
print({"numba", "picos", "networkx", "tqdm", "pandas", "hypothesis", "mpi4py"} & {*sys.modules})
sys.modules.update(hypothesis=None, mpi4py=None)
for use in (dae.mpi_response, importlib.import_module):
    try:
        use("ctrl_dae.verification.strategies")
    except ImportError as error:
        print(error)
"""
    loaded, *messages = python(code).stdout.splitlines()
    assert loaded == "set()"
    assert [message.split("'")[2] for message in messages] == ["mpi", "hypothesis"]


def test_help_shows_signatures_as_they_were_written():
    objects = [getattr(dae, name) for name in dae.__all__]
    members = [inspect.getmembers(each, inspect.isfunction) for each in objects]
    for each in objects + [function for pairs in members for _, function in pairs]:
        if each.__module__.startswith("ctrl_dae") and each.__name__[0] != "_":
            assert "numpy." not in str(inspect.signature(each)), each
