"""Imports point one way and form no circle, and no package reaches into another's private parts.

Imports inside functions and those for the type checker count too.
"""

import ast
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

SOURCE = Path(__file__).parents[1] / "python"

# What each part may import, beside itself and the `BASE`. "common" is the public modules right in
# gpsbl/, "root" is gpsbl/__init__.py with its private modules, and "blocks" is gnuradio.gpsbl.
BASE = {"common", "files"}
MODEL = {"model"}
LIBRARY = MODEL | {"root", "io", "estimators", "receiver", "nr", "precoding", "streaming"}
ALLOWED = {
    "common": set(),
    "files": set(),
    "nr": MODEL | {"estimators", "receiver"},
    "model": set(),
    "io": MODEL,
    "estimators": MODEL,
    "precoding": MODEL | {"estimators"},
    "root": MODEL | {"estimators", "precoding"},
    "receiver": MODEL | {"io", "estimators"},
    "streaming": MODEL | {"root", "estimators"},
    "sionna": MODEL | {"estimators"},
    "analysis": LIBRARY,
    "plots": LIBRARY | {"analysis"},
    "experiments": LIBRARY | {"plots"},
    "blocks": LIBRARY | {"GNU Radio"},
    "apps": LIBRARY | {"blocks", "GNU Radio"},
    "cli": LIBRARY | {"analysis", "plots", "experiments", "apps"},
}
# These look for GNU Radio on behalf of the commands that need it.
MAY_IMPORT_GNURADIO = {"gpsbl.cli._gnuradio", "gpsbl.cli._install"}
# The one import that points up: a result's `plot` loads its picture when it is called.
ON_DEMAND = ("gpsbl.estimators.core.result", "gpsbl.plots.result.result_figure")


def part_of(name):
    """Return the part that a dotted name belongs to, or None for another project's."""
    top, second = [*name.split("."), ""][:2]
    if top in ("gnuradio", "pmt"):
        return "blocks" if second == "gpsbl" else "GNU Radio"
    if top != "gpsbl":
        return None
    if second == "__main__":
        return "cli"
    if second and (SOURCE / top / second / "__init__.py").exists():
        return second
    is_common = not second.startswith("_") and (SOURCE / top / f"{second}.py").exists()
    return "common" if is_common or second == "__version__" else "root"


def imported_names(module, source):
    """Yield the full name of all that a module imports, in functions and by `import_module` too."""
    for node in ast.walk(ast.parse(source)):
        match node:
            case ast.Import():
                yield from (alias.name for alias in node.names)
            case ast.ImportFrom():
                start = module.split(".")[: -node.level] if node.level else []
                for alias in node.names:
                    name = ".".join(filter(None, [*start, node.module, alias.name]))
                    if (module, name) != ON_DEMAND or not node.col_offset:
                        yield name
            case ast.Call(ast.Attribute(attr="import_module"), [ast.Constant(name), *_]):
                yield name


def faults(module, source):
    own = part_of(module)
    for name in imported_names(module, source):
        if (part := part_of(name)) is None:
            continue
        allowed = ALLOWED[own] | {own} | (BASE if own != "common" else set())
        if part not in allowed and not (part == "GNU Radio" and module in MAY_IMPORT_GNURADIO):
            yield f"{module} imports {name}, but {own} may not use {part}"
        words = name.split(".")
        private = [i for i, word in enumerate(words) if word[0] == "_" and word[-2:] != "__"]
        if private:
            owner = words[: private[-1]]
            if not SOURCE.joinpath(*owner).is_dir():  # a name in a module
                owner.pop()
            if owner != module.split(".")[:-1]:
                yield f"{module} imports {name}, which is private to {'.'.join(owner)}"


def test_the_source_keeps_the_rules():
    files = {".".join(f.relative_to(SOURCE).with_suffix("").parts): f for f in SOURCE.rglob("*.py")}
    assert {part_of(module) for module in files} == set(ALLOWED)
    found = [f for module, file in files.items() for f in faults(module, file.read_bytes())]
    assert not found, "\n".join(found)


@pytest.mark.parametrize(
    ("module", "source", "fault"),
    [
        ("gpsbl.model.a", "def f():\n from gpsbl.io import load_pilots", "model may not use io"),
        ("gpsbl.model.a", "from ..estimators import setup", "model may not use estimators"),
        ("gpsbl.estimators.a", "from gpsbl import receiver", "may not use receiver"),
        ("gpsbl.io.a", "from gpsbl import Estimator", "io may not use root"),
        ("gpsbl.streaming.a", "import pmt", "may not use GNU Radio"),
        ("gpsbl.cli.estimate", "importlib.import_module('gnuradio.gr')", "may not use GNU Radio"),
        ("gpsbl.cli.estimate", "from gnuradio import gpsbl", "cli may not use blocks"),
        ("gnuradio.gpsbl.a", "from gpsbl.apps import demo", "blocks may not use apps"),
        ("gpsbl.apps.a", "from gnuradio.gpsbl._tags import symbol", "private to gnuradio.gpsbl"),
        ("gpsbl.cli.a", "from gpsbl.io.estimates import _put", "private to gpsbl.io"),
    ],
)
def test_a_breach_is_noticed(module, source, fault):
    (found,) = faults(module, source)
    assert fault in found


def module_graph(sources):
    """Return the modules that each one imports, for the sources of files such as "a/b.py"."""
    names = {f: f.removesuffix(".py").removesuffix("/__init__").replace("/", ".") for f in sources}
    graph = {module: set() for module in names.values()}
    for file, module in names.items():
        for name in imported_names(file.removesuffix(".py").replace("/", "."), sources[file]):
            while name and name not in graph:
                name = name.rpartition(".")[0]
            graph[module] |= {name} - {"", module}
    return graph


def package_graph(graph):
    """Merge the modules of each package right below the top."""
    merged = {}
    for module, used in graph.items():
        own, *others = (".".join(name.split(".")[:2]) for name in (module, *used))
        merged.setdefault(own, set()).update(set(others) - {own})
    return merged


def circle(graph):
    """Return the names on one circle, each importing the next, or an empty list."""
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        return error.args[1][::-1]
    return []


@pytest.fixture(scope="module")
def graph():
    return module_graph(
        {f.relative_to(SOURCE).as_posix(): f.read_bytes() for f in SOURCE.rglob("*.py")}
    )


def test_the_modules_form_no_circle(graph):
    assert "gpsbl.model.link" in graph["gpsbl.model.scenario"]
    assert not (found := circle(graph)), " > ".join(found)


def test_the_packages_form_no_circle(graph):
    assert not (found := circle(package_graph(graph))), " > ".join(found)


@pytest.mark.parametrize(
    "back",
    [
        "import top.a",
        "def f():\n from top.a import name",
        "if TYPE_CHECKING:\n from . import a",
        "importlib.import_module('top.a')",
    ],
)
def test_a_circle_of_modules_is_noticed(back):
    sources = {"top/__init__.py": "", "top/a.py": "from top import b", "top/b.py": ""}
    assert not circle(module_graph(sources))
    assert set(circle(module_graph(sources | {"top/b.py": back}))) == {"top.a", "top.b"}


def test_a_circle_of_packages_is_noticed():
    sources = {"top/a/x.py": "import top.b.x", "top/b/y.py": "import top.a.y"}
    graph = module_graph(sources | {"top/a/y.py": "", "top/b/x.py": ""})
    assert not circle(graph)
    assert set(circle(package_graph(graph))) == {"top.a", "top.b"}
