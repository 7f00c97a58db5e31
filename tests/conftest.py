import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def data():
    """The folder of measured logs and real graphs, which the repository does not hold."""
    folder = os.environ.get("CTRL_DAE_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set CTRL_DAE_DATA to the folder of measured data")
    return Path(folder).resolve()
