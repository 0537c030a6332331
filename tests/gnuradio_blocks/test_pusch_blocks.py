"""PDUs through the PUSCH Transmitter and Receiver."""

import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pmt
import pytest

from gnuradio import blocks, gpsbl, gr, pdu

TRANSMITTER = sys.modules[gpsbl.pusch_transmitter.__module__]
USERS = [gpsbl.Pusch(6, 8), gpsbl.Pusch(4, 5, first_block=2, dmrs_ports=[2], rnti=2)]
SIZES = [user.block_size // 8 for user in USERS]


def sender(top_block, transmitter, *packets):
    """Send (bytes, metadata) as PDUs, and then end."""
    tags, data = [], b""
    for payload, metadata in packets:
        for key, value in {"length": len(payload), **metadata}.items():
            tags.append(
                gr.python_to_tag((len(data), pmt.intern(key), pmt.to_pmt(value), pmt.PMT_F))
            )
        data += payload
    to_pdus = pdu.tagged_stream_to_pdu(gr.types.byte_t, "length")
    top_block.connect(blocks.vector_source_b(list(data), False, 1, tags), to_pdus)
    top_block.msg_connect(to_pdus, "pdus", transmitter, "pdus")


def link(run_flowgraph, uplink, packets, expected=None, **options):
    """Return the (metadata, bytes) at the ports "pdus" and "failed"."""
    top_block, stores = (
        gr.top_block(),
        {port: blocks.message_debug() for port in ("pdus", "failed")},
    )
    transmitter = gpsbl.pusch_transmitter(uplink, **options)
    radio = gpsbl.simulated_radio(4, 2, snr_db=20, frequency_offset=1e-3)
    receiver = gpsbl.pusch_receiver(expected or uplink, 4)
    sender(top_block, transmitter, *packets)
    for user in range(2):
        top_block.connect((transmitter, user), (radio, user))
    for antenna in range(4):
        top_block.connect((radio, antenna), (receiver, antenna))
    for port, store in stores.items():
        top_block.msg_connect(receiver, port, store, "store")
    run_flowgraph(top_block)
    return [
        [
            (pmt.to_python(pmt.car(message)), bytes(pmt.u8vector_elements(pmt.cdr(message))))
            for message in map(store.get_message, range(store.num_messages()))
        ]
        for store in stores.values()
    ]


def test_a_pdu_is_dealt_to_the_users_of_a_cells_slots(run_flowgraph):
    uplink = gpsbl.Uplink(USERS, frequency=3.61e9, slots=[1, 2, 19])
    data = np.random.default_rng(0).bytes(3 * sum(SIZES) + 5)
    passed, failed = link(run_flowgraph, uplink, [(data, {})])
    assert b"".join(payload for _, payload in passed) == data.ljust(4 * sum(SIZES), b"\0")
    assert failed == []
    places = [(facts["slot"], facts["user"]) for facts, _ in passed]
    assert places == [(slot, user) for slot in (1, 2, 19, 1) for user in (0, 1)]
    first, last = passed[0][0], passed[-1][0]
    assert last["frame_start"] - first["frame_start"] == pytest.approx(38_400, abs=3)
    assert last["frequency_offset"] == pytest.approx(3840, abs=30)
    assert last["crc_ok"]
    assert last["sinr_db"] > 10


def test_a_failed_block_comes_out_of_its_own_port(run_flowgraph):
    expected = gpsbl.Uplink([gpsbl.Pusch(6, 8, rnti=7), USERS[1]])
    packets = [(b"first", {"user": 1}), (b"second", {"user": 1})]
    passed, failed = link(run_flowgraph, gpsbl.Uplink(USERS), packets, expected, gap=600)
    assert [payload.rstrip(b"\0") for _, payload in passed] == [b"first", b"second"]
    assert [(facts["user"], facts["crc_ok"]) for facts, _ in failed] == [(0, False)] * 2


def test_bursts_have_their_power_and_their_length_tags(run_flowgraph):
    top_block, sink = gr.top_block(), blocks.vector_sink_c(2)
    options = {"gap": 80, "amplitude": 0.25, "length_tag": "burst", "vector_output": True}
    transmitter = gpsbl.pusch_transmitter(gpsbl.Uplink(USERS), **options)
    sender(top_block, transmitter, (bytes(2 * sum(SIZES)), {}))
    top_block.connect(transmitter, sink)
    run_flowgraph(top_block)
    assert [(tag.offset, pmt.to_long(tag.value)) for tag in sink.tags()] == [
        (0, 2000),
        (2000, 2000),
    ]
    assert np.sum(np.abs(sink.data()) ** 2) / 3840 == pytest.approx(0.25**2, rel=0.05)


def timed_bursts(sink, rate):
    """Return each burst's item, its sample after the second 1,800,000,000, and its length."""
    tags = {(str(tag.key), tag.offset): pmt.to_python(tag.value) for tag in sink.tags()}
    times = {item: value for (key, item), value in tags.items() if key == "tx_time"}
    return [
        (item, round((whole - 1_800_000_000 + fraction) * rate, 4), tags["burst", item])
        for item, (whole, fraction) in times.items()
    ]


@pytest.mark.parametrize(
    ("slots", "gap", "bursts"),
    [
        (None, 80, [(0, 40, 1920), (1920, 2040, 1920), (3840, 4040, 1920), (5760, 6040, 1920)]),
        ([1, 2, 19], 0, [(0, 1920, 3840), (3840, 36_480, 1920), (5760, 40_320, 1920)]),
        ("all", 0, [(0, 0, 7680)]),
    ],
)
def test_timed_slots_are_the_plain_stream_without_its_silence(
    run_flowgraph, monkeypatch, slots, gap, bursts
):
    monkeypatch.setattr(TRANSMITTER, "time", SimpleNamespace(monotonic=lambda: 0.0))
    uplink, top_block, sinks = gpsbl.Uplink(USERS, slots=slots), gr.top_block(), []
    for timing in {"length_tag": "burst", "start_time": 1_800_000_000}, {}:
        transmitter = gpsbl.pusch_transmitter(uplink, gap=gap, vector_output=True, **timing)
        sender(top_block, transmitter, (np.random.default_rng(0).bytes(4 * sum(SIZES)), {}))
        sinks.append(blocks.vector_sink_c(2))
        top_block.connect(transmitter, sinks[-1])
    run_flowgraph(top_block)
    assert timed_bursts(sinks[0], uplink.sample_rate) == bursts
    timed, plain = (np.reshape(sink.data(), (-1, 2)) for sink in sinks)
    np.testing.assert_array_equal(timed, np.vstack([plain[at : at + n] for _, at, n in bursts]))


def test_slots_that_adjoin_an_ended_burst_or_went_by_are_passed_over(run_flowgraph, monkeypatch):
    clock = SimpleNamespace(monotonic=lambda: 0.0)
    monkeypatch.setattr(TRANSMITTER, "time", clock)
    uplink, top_block, sink = (
        gpsbl.Uplink(USERS, slots="all"),
        gr.top_block(),
        blocks.vector_sink_c(2),
    )
    transmitter = gpsbl.pusch_transmitter(
        uplink, length_tag="burst", vector_output=True, start_time=0
    )
    transmitter.set_start_time(1_800_000_000)
    top_block.connect(transmitter, sink)

    def script():
        for sent, seconds in enumerate((0.0, 0.0, 3600.5)):
            clock.monotonic = lambda seconds=seconds: seconds
            transmitter.queue(pmt.cons(pmt.make_dict(), pmt.init_u8vector(1, [7])))
            while len(sink.data()) < 2 * 1920 * (sent + 1) or not transmitter._paused:
                yield
        top_block.stop()

    steps, polls = script(), iter(range(600))
    gpsbl.run(top_block, lambda: (next(polls), next(steps, None)))
    bursts = timed_bursts(sink, uplink.sample_rate)
    assert bursts == [(0, 0, 1920), (1920, 3840, 1920), (3840, 3600 * 3_840_000, 1920)]


def test_a_pdu_for_no_user_ends_the_flowgraph(run_flowgraph):
    with pytest.raises(ValueError, match="a PDU's user is 2"):
        link(run_flowgraph, gpsbl.Uplink(USERS), [(b"x", {"user": 2})])


def test_the_example_gets_its_file_back_where_least_squares_loses_it(tmp_path, monkeypatch, capsys):
    (file := tmp_path / "file").write_bytes(np.random.default_rng(0).bytes(10_000))
    monkeypatch.setattr(sys, "argv", ["pusch_file.py", str(file), "--rough"])
    run = gpsbl.run
    polls = iter(range(1200))  # The example fails when these tenths of a second are used up.
    monkeypatch.setattr(gpsbl, "run", lambda top_block: run(top_block, polls.__next__))
    runpy.run_path(Path(__file__).parents[2] / "examples" / "pusch_file.py")
    gridless, ls = capsys.readouterr().out.splitlines()[-2:]
    assert gridless == "gridless: 8 of 8 blocks passed; the file is identical"
    assert ls.endswith("the file is lost")
