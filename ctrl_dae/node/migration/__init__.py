"""Bring a saved node of an earlier format version up to the present one, a version at a time.

version_1          from version 1 to 2
version_2          from version 2 to 3
version_2_kalman   that step for the Kalman law
version_3          from version 3 to 4

A step turns the parsed JSON of one version into that of the next. Both are fixed, so a step spells
out the names, shapes and constants that it needs, and imports none from the laws or the model. It
need not validate: `storage` checks the result, and reports any error as a damaged file.
"""

from typing import Any

from .version_1 import from_version_1
from .version_2 import from_version_2
from .version_3 import from_version_3

#: Each step, by the version that it starts from.
MIGRATIONS = {1: from_version_1, 2: from_version_2, 3: from_version_3}
#: The version that this release writes.
FILE_VERSION = max(MIGRATIONS) + 1


def upgrade(content: dict[str, Any]) -> dict[str, Any]:
    """Return the content of a file in the present version."""
    for version in range(int(content["version"]), FILE_VERSION):
        content = MIGRATIONS[version](content) | {"version": version + 1}
    return content
