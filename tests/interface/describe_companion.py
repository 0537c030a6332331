"""Describes the blocks as Companion sees them: ids, parameters and ports."""

import re
from pathlib import Path

import yaml
from compare import REQUIRED


def companion():
    from gnuradio.grc.core.platform import Platform

    import gpsbl
    from gnuradio import gr

    folder = Path(gpsbl.__file__).parents[2] / "grc"
    needs_prefix = "install_prefix" in Platform.Config.__init__.__code__.co_varnames
    prefix = {"install_prefix": gr.prefix()} if needs_prefix else {}
    platform = Platform(version=gr.version(), prefs=gr.prefs(), **prefix)
    stock = [path for path in platform.config.block_paths if any(Path(path).glob("options.*"))]
    platform.build_library([*stock, str(folder)])
    specs = [yaml.safe_load(path.read_bytes()) for path in sorted(folder.glob("*.block.yml"))]
    return {spec["id"]: _block(platform, spec) for spec in specs}


def _block(platform, spec):
    """Ports are given as they come out, by default and with each parameter that they depend on."""
    described = {"parameters": {}, "ports": _ports(platform, spec["id"], {})}
    in_ports = re.findall(r"\w+", " ".join(re.findall(r"\$\{.*?\}", _port_text(spec))))
    for parameter in spec["parameters"]:
        name, default = parameter["id"], str(parameter.get("default", ""))
        options = [str(option) for option in parameter.get("options", ())]
        entry = {"dtype": parameter["dtype"], "default": default or "".join(options[:1])}
        entry |= {"options": dict.fromkeys(options, True)} if options else {}
        described["parameters"][name] = entry
        if name in in_ports:
            for value in options or _other_values(name, default):
                described[f"ports at {name}={value}"] = _ports(platform, spec["id"], {name: value})
    return described


def _port_text(spec):
    ports = [*spec.get("inputs", ()), *spec.get("outputs", ())]
    return " ".join(str(value) for port in ports for value in port.values())


def _other_values(name, default):
    matrices = {"pilots": "gpsbl.zadoff_chu(3, 23)", "combiner": "gpsbl.dft_combiner(128, 4)"}
    if name in matrices:
        return [matrices[name]]
    return [str(int(default) + 2)] if default.isdigit() else []


def _ports(platform, key, settings):
    flowgraph = platform.make_flow_graph()
    block = flowgraph.new_block(key)
    for name, value in {"id": "block", **settings}.items():
        block.params[name].set_value(value)
    flowgraph.rewrite()
    described = {}
    for side, ports in (("in", block.active_sinks), ("out", block.active_sources)):
        for port in ports:
            item = "message" if port.domain == "message" else f"{port.dtype}[{port.vlen}]"
            needed = {} if port.optional else {REQUIRED: True}
            described[f"{side} {port.key}"] = {"item": item} | needed
    return described
