"""Run the code in the README and the guide, and check what they say of the package."""

import operator
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import ctrl_dae as dae
from ctrl_dae.cli import main

ROOT = Path(__file__).parents[1]
PAGES = {
    path.name: path.read_text(encoding="utf-8")
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}


def run_command(line):
    program, *arguments = shlex.split(line)
    if program == "ctrl-dae":
        assert main(arguments) == 0
    elif program == "mpiexec":
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        if not shutil.which(program, path=path):
            pytest.skip("needs mpiexec")
        subprocess.run(line, shell=True, check=True, timeout=150, env=os.environ | {"PATH": path})
    else:  # installing and testing are left to CI
        for command in line.split("&&"):
            assert command.strip() in (ROOT / ".ci" / "run").read_text()


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if re.search("```(python|sh)", PAGES[page])]
)
def test_code_runs_and_prints_what_is_shown(page, tmp_path, monkeypatch, capsys):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    namespace, printed = {"__name__": "page"}, ""
    for language, code in re.findall(r"^```(\w*)\n(.*?)^```", PAGES[page], re.M | re.S):
        if language == "python":
            exec(compile(code, page, "exec"), namespace)
        elif language == "sh":
            for line in code.splitlines():
                run_command(line)
        else:
            assert (language, code) == ("text", printed)
        printed = capsys.readouterr().out


def test_the_reference_lists_every_public_name():
    assert sorted(re.findall(r":: ctrl_dae\.(\w+)\(?\)?$", PAGES["reference.md"], re.M)) == sorted(
        dae.__all__
    )


def test_the_map_of_the_paper_names_real_functions_and_tests():
    table = "\n".join(line for line in PAGES["paper.md"].splitlines() if line.startswith("|"))
    tests = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("tests/**/test_*.py"))
    for name in re.findall(r"`([\w.]+)`", table):
        assert (
            f"def {name}(" in tests if name.startswith("test_") else operator.attrgetter(name)(dae)
        )
