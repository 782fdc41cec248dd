"""Packages that were written for 0.7. `make` installs them without their dependency on it."""

import sys
from pathlib import Path

FOLDER = Path(sys.prefix, "dependants")


def are_installed():
    return (FOLDER / "ramses").is_dir()
