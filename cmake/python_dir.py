"""Prints the folder for Python packages, relative to the install prefix given as argument."""

import site
import sys
from pathlib import Path

if sys.version_info < (3, 11):  # noqa: UP036
    sys.exit(f"{sys.executable} is Python {sys.version.split()[0]}; gr-gpsbl needs 3.11 or later")

prefix = Path(sys.argv[1])
searched = map(Path, [*site.getsitepackages(), site.getusersitepackages()])
usual = prefix / f"lib/python{sys.version_info.major}.{sys.version_info.minor}/site-packages"
folder = next((path for path in searched if path.is_relative_to(prefix / "lib")), usual)
print(folder.relative_to(prefix))
