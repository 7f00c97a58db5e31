import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from ctrl_dae.engine.kernels import Program

settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("quick")


@pytest.fixture
def uncompiled(monkeypatch):
    """Run the kernels as Python, which sees patched constants and checks every index."""
    monkeypatch.setattr(Program, "__call__", lambda self, *arguments, **_: self._python(*arguments))


@pytest.fixture(scope="session")
def data():
    """The folder of measured logs and real graphs, which the repository does not hold."""
    folder = os.environ.get("CTRL_DAE_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set CTRL_DAE_DATA to the folder of measured data")
    return Path(folder).resolve()
