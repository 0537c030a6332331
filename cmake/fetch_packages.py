"""Fetches the packages that this interpreter lacks into FOLDER/run and FOLDER/test.

Nothing outside FOLDER changes. NumPy stays the system's, which GNU Radio was built against.
"""

import json
import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy

LINTERS = ("mypy", "ruff")


def pip_install(folder: Path, *arguments: str) -> None:
    """Run the pip in FOLDER/pip for this interpreter, which may have none of its own."""
    pip = [str(folder / "pip/bin/python"), "-m", "pip", "--python", sys.executable]
    # Debian's guard also stops dry runs and --target, neither of which touches the system.
    settings = {"PIP_BREAK_SYSTEM_PACKAGES": "1", "PIP_ROOT_USER_ACTION": "ignore"}
    command = [*pip, "install", "--quiet", "--disable-pip-version-check", *arguments]
    if subprocess.run(command, env=os.environ | settings).returncode:
        sys.exit("pip failed. To supply the packages yourself: -DENABLE_FETCH_DEPENDENCIES=OFF")


def lacking(folder: Path, requirements: list[str]) -> dict[str, str]:
    """Return the name and version of each package that the requirements would bring in."""
    report = folder / "report.json"
    pins = [f"numpy=={numpy.__version__}"]
    pip_install(folder, "--dry-run", "--report", str(report), *pins, *requirements)
    packages = json.loads(report.read_text(encoding="utf-8"))["install"]
    return {item["metadata"]["name"]: item["metadata"]["version"] for item in packages}


def main(folder: Path) -> None:
    """Fill FOLDER afresh, and mark it done."""
    with (Path(__file__).parents[1] / "pyproject.toml").open("rb") as file:
        project = tomllib.load(file)["project"]
    extras = project["optional-dependencies"]
    shutil.rmtree(folder, ignore_errors=True)
    if subprocess.run([sys.executable, "-m", "venv", folder / "pip"]).returncode:
        sys.exit("Python's venv module is missing: apt-get install python3-venv")
    wanted = {
        "run": project["dependencies"],
        "test": [name for name in extras["test"] + extras["bench"] if name not in LINTERS],
    }
    fetched: list[str] = []
    for purpose, requirements in wanted.items():
        needed = lacking(folder, [*fetched, *requirements]).items()
        new = [pin for name, version in needed if (pin := f"{name}=={version}") not in fetched]
        (folder / purpose).mkdir()
        if new:
            print(f"To {purpose}: {', '.join(new)}", flush=True)
            pip_install(folder, "--no-deps", "--target", str(folder / purpose), *new)
        fetched += new
    (folder / "done").touch()


if __name__ == "__main__":
    main(Path(sys.argv[1]))
