"""The versions that `make oldest` tests are the lower bounds that the package declares."""

import tomllib
from pathlib import Path

from packaging.requirements import Requirement
from packaging.version import Version

ROOT = Path(__file__).parent.parent
PYPROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
EXTRAS = [
    line for extra in PYPROJECT["project"]["optional-dependencies"].values() for line in extra
]


def versions(lines, operator):
    found = {}
    for requirement in map(Requirement, lines):
        named = [part.version for part in requirement.specifier if part.operator == operator]
        assert len(named) == 1, f"{requirement} needs one {operator}"
        found[requirement.name] = Version(named[0])
    return found


def test_the_oldest_versions_are_exactly_the_lower_bounds():
    lines = (ROOT / ".ci" / "oldest.txt").read_text(encoding="utf-8").splitlines()
    pinned = versions([line for line in lines if line and not line.startswith("#")], "==")
    assert pinned == versions(PYPROJECT["project"]["dependencies"] + EXTRAS, ">=")


def test_the_tests_install_every_extra_with_the_same_bound():
    assert set(EXTRAS) <= set(PYPROJECT["dependency-groups"]["dev"])
