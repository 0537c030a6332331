"""Every description in grc/ against its Python block, through Companion's own code."""

import ast
import inspect
import os
import re
from pathlib import Path
from unittest import mock

import pytest
import yaml

from gnuradio import gpsbl, gr
from gpsbl import METHODS
from gpsbl.estimators.methods import DEFAULT_METHOD, method_options
from gpsbl.model.faults import FAULTS

ROOT = Path(__file__).parents[2]
SPECS = {
    path.name.removesuffix(".block.yml"): yaml.safe_load(path.read_text())
    for path in sorted((ROOT / "grc").glob("*.block.yml"))
}
FILE_TYPES = ("file_open", "file_save")
each_block = pytest.mark.parametrize("key", SPECS)


@pytest.fixture(scope="module")
def place(tmp_path_factory):
    """place(key, **parameters) puts a block on a new canvas and returns it, validated."""
    home = {"HOME": str(tmp_path_factory.mktemp("home"))}
    with mock.patch.dict(os.environ, home):
        from gnuradio.grc.core.platform import Cache, Platform

        needs_prefix = "install_prefix" in Platform.Config.__init__.__code__.co_varnames
        prefix = {"install_prefix": gr.prefix()} if needs_prefix else {}
        platform = Platform(version=gr.version(), prefs=gr.prefs(), **prefix)
        stock = [path for path in platform.config.block_paths if any(Path(path).glob("options.*"))]

        # Releases of GNU Radio differ in how they choose the place of the user's cache.
        def own_cache(_, **options):
            return Cache(f"{home['HOME']}/cache.json", **options)

        with mock.patch("gnuradio.grc.core.platform.Cache", own_cache):
            platform.build_library([*stock, str(ROOT / "grc")])

    def place(key, **parameters):
        flowgraph = platform.make_flow_graph()
        block = flowgraph.new_block(key)
        for name, value in {"id": "block", **parameters}.items():
            block.params[name].set_value(value)
        flowgraph.rewrite()
        block.validate()
        return block

    return place


def errors(block):
    """The messages that Companion would show, but for those about unconnected ports."""
    return [text for _, text in block.iter_error_messages() if "not connected" not in text]


def build(block):
    return eval(block.templates.render("make"), {"gpsbl": gpsbl})


def assert_ports_match(block, built):
    for ports, signature in (
        (block.active_sinks, built.input_signature()),
        (block.active_sources, built.output_signature()),
    ):
        streams = [port for port in ports if port.domain == "stream"]
        assert len(streams) <= signature.max_streams()
        # A hierarchical block declares all its outputs as needed, yet lets them stay open.
        if not (isinstance(built, gr.hier_block2) and ports is block.active_sources):
            assert sum(not port.optional for port in streams) >= signature.min_streams()
        sizes = [signature.sizeof_stream_item(index) for index in range(len(streams))]
        assert [port.item_size for port in streams] == sizes


def test_the_descriptions_the_tree_and_the_reference_list_the_same_blocks():
    exported = {name: getattr(gpsbl, name) for name in gpsbl.__all__}
    kinds = gr.gateway.gateway_block, gr.hier_block2
    names = {
        n for n, value in exported.items() if inspect.isclass(value) and issubclass(value, kinds)
    }
    assert {f"gpsbl_{name}" for name in names} == set(SPECS) == {s["id"] for s in SPECS.values()}
    tree = (ROOT / "grc" / "gpsbl.tree.yml").read_text()
    assert sorted(re.findall(r"gpsbl_\w+", tree)) == sorted(SPECS)
    reference = (ROOT / "docs" / "blocks.md").read_text()
    assert {name for name in names if f"`{name}" not in reference} == set()


@each_block
def test_the_help_covers_ports_and_parameters(key):
    spec = SPECS[key]
    sections = {"inputs": "Input", "outputs": "Output", "parameters": "Parameters"}
    for section, heading in sections.items():
        assert not spec.get(section) or re.search(rf"^{heading}s?:", spec["documentation"], re.M)
    labels = [parameter["label"] for parameter in spec["parameters"]]
    assert [label for label in labels if label not in spec["documentation"]] == []


@each_block
def test_every_parameter_that_can_be_wrong_has_an_assert(key):
    spec = SPECS[key]
    checked = set(re.findall(r"\w+", " ".join(spec["asserts"])))
    free = {p["id"] for p in spec["parameters"] if p["dtype"] not in ("enum", "bool")}
    assert free - checked == set()


@each_block
def test_the_template_and_the_callbacks_fit_the_python_block(place, key):
    block = place(key)
    kind = getattr(gpsbl, key.removeprefix("gpsbl_"))
    call = ast.parse(block.templates.render("make"), mode="eval").body
    assert ast.unparse(call.func) == f"gpsbl.{kind.__name__}"
    inspect.signature(kind).bind(*call.args, **{word.arg: None for word in call.keywords})
    for callback in block.templates.render("callbacks"):
        assert callable(getattr(kind, callback.partition("(")[0]))


@each_block
def test_the_defaults_are_valid_and_give_the_ports_shown(place, key, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    block = place(key)
    files = [p for p in block.params.values() if p.dtype in FILE_TYPES and p.hide == "none"]
    if not all(file.get_evaluated() for file in files):
        assert errors(block), "a block must not be valid before its file is named"
        return
    assert errors(block) == []
    built = build(block)
    assert_ports_match(block, built)
    for callback in block.templates.render("callbacks"):
        eval(f"built.{callback}", {"built": built, "gpsbl": gpsbl})


@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("pilot_source", {"shifts": "list", "pilot_length": 20}),
        ("pilot_source", {"shifts": "sidon", "users": 3}),
        ("mimo_channel", {"array": (8, 16), "taps": 2}),
        ("mimo_channel", {"model": "rayleigh", "antennas": 7}),
        ("mimo_channel", {"array": '"circle:5:0.4"', "antennas": 5}),
        ("spectrum_view", {"array": '"rectangle:8x8:dual"'}),
        ("channel_estimator", {"array": '"line:128:0.6"', "paths": True, "gains": [1j] * 128}),
        ("channel_estimator", {"grid": "gpsbl.wifi_ltf(2)", "antennas": 4, "bins": "shifted"}),
        ("channel_estimator", {"grid": "gpsbl.nr_srs()", "method": "lmmse", "delay_profile": [1]}),
        ("channel_estimator", {"grid": "gpsbl.wifi_ltf()", "paths": True, "round_limit": 9}),
        ("ofdm_receiver", {"paths": True, "gains": [1] * 8, "self_calibrate": False}),
        ("nmse_sink", {"grid": "gpsbl.wifi_ltf(2)"}),
        ("estimate_sink", {"grid": "gpsbl.wifi_ltf(2)"}),
        ("spectrum_view", {"grid": "gpsbl.wifi_ltf(7)", "user": 6}),
        ("lna", {"model": "saleh", "spread": 0.1}),
        ("adc", {"bits": 3, "step": 0.5}),
        ("channel_estimator", {"combiner": "gpsbl.dft_combiner(128, 32)"}),
        ("channel_estimator", {"pilots": "gpsbl.zadoff_chu(3, 20, shifts='spaced')", "taps": 2}),
        ("channel_estimator", {"method": "lmmse", "cov_model": "rayleigh", "array": (8, 16)}),
        ("channel_estimator", {"method": "nl-e-sbl", "pseudo_inputs": 30, "track": True}),
        ("channel_estimator", {"method": "nml", "adc_bits": 1, "tolerance": 0.1}),
    ],
)
def test_other_settings_give_the_ports_shown(place, name, parameters):
    block = place(f"gpsbl_{name}", **parameters)
    assert errors(block) == []
    assert_ports_match(block, build(block))


@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("pilot_source", {"users": 20}),
        ("pilot_source", {"root": 38}),
        ("mimo_channel", {"model": "file"}),
        ("mimo_channel", {"dead_antennas": 128}),
        ("mimo_channel", {"delay": 7, "pilot_length": 7}),
        ("noise", {"image_db": 28}),
        ("lna", {"alpha": -1}),
        ("adc", {"bits": 9}),
        ("channel_estimator", {"taps": 4}),
        ("channel_estimator", {"round_limit": 0}),
        ("channel_estimator", {"grid": "gpsbl.wifi_ltf()", "method": "e-sbl"}),
        ("channel_estimator", {"grid": "gpsbl.wifi_ltf()", "adc_bits": 3}),
        ("channel_estimator", {"method": "magic"}),
        ("channel_estimator", {"array": (8, 8)}),
        ("channel_estimator", {"array": '"circle:5:0.4"'}),
        ("channel_estimator", {"gains": [1, 1]}),
        ("mimo_channel", {"array": '"circle"'}),
    ],
)
def test_companion_refuses_what_the_block_would(place, name, parameters):
    block = place(f"gpsbl_{name}", **parameters)
    assert any("Assertion" in text for text in errors(block))
    with pytest.raises(ValueError):
        build(block)


def test_each_fault_is_off_in_one_block_and_reaches_it(place):
    keys = "gpsbl_mimo_channel", "gpsbl_noise"
    for name, off in FAULTS.items():
        (key,) = [key for key in keys if name in place(key).params]
        assert place(key).params[name].get_evaluated() == off
        value = {"image_db": -20, "user_offset": 0.1}.get(name, 2)
        block = place(key, **{name: value})
        assert errors(block) == []
        assert f"{name}={value}," in block.templates.render("make")
        assert_ports_match(block, build(block))


@pytest.mark.parametrize("method", METHODS)
def test_the_estimator_shows_and_passes_just_the_methods_own_options(place, method):
    every_option = {name for other in METHODS for name in method_options(other)}
    block = place("gpsbl_channel_estimator", method=repr(method), adc_bits=3, cov_model="matrix")
    shown = {name for name in every_option if block.params[name].hide != "all"}
    assert shown == set(method_options(method))
    for name in shown:
        block.params[name].set_value("dense" if name == "solver" else "7")
    assert shown <= set(re.findall(r"(\w+)=(?:7|'dense')", block.templates.render("make")))


@pytest.mark.parametrize("name", ["frame_sync", "receiver", "ofdm_receiver"])
def test_a_period_reaches_the_search(place, name):
    assert "period=5000" in place(f"gpsbl_{name}", period=5000).templates.render("make")


def test_the_estimators_menu_holds_every_method(place):
    menu = place("gpsbl_channel_estimator").params["method"]
    assert {ast.literal_eval(option) for option in menu.options} == set(METHODS)
    assert menu.get_evaluated() == DEFAULT_METHOD


@pytest.mark.parametrize("name", ["receiver", "recording_sink", "calibration_sink"])
def test_the_radios_blocks_take_an_array_as_text(place, name, tmp_path):
    settings = {"array": '"circle:5:0.4"', "pilots": "gpsbl.zadoff_chu(2, 19)", "angle": 140}
    settings["path"] = str(tmp_path / "file")
    settings = {k: v for k, v in settings.items() if k in place(f"gpsbl_{name}").params}
    block = place(f"gpsbl_{name}", antennas=5, **settings)
    assert errors(block) == []
    assert_ports_match(block, build(block))
    assert "Assertion" in errors(place(f"gpsbl_{name}", antennas=6, **settings))[0]
