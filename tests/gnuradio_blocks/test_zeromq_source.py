"""The ZeroMQ source against GNU Radio's own sinks and a mock of srsRAN's radio, on loopback."""

import runpy
import struct
import subprocess
import sys
import time
from pathlib import Path
from socket import socket as plain_socket

import numpy as np
import pmt
import pytest

from gnuradio import blocks, gpsbl, gr

zmq = pytest.importorskip("zmq")
MODULE = sys.modules[gpsbl.zeromq_source.__module__]
ANY_PORT, RATE = "tcp://127.0.0.1:*", 1000


def ramp(start, stop, channels=(0,)):
    """Each sample holds its index and its antenna."""
    return (np.arange(start, stop)[:, None] + 1j * np.array(channels)).astype("<c8")


def with_header(start, stop, channels=(0,)):
    return struct.pack("<HBQQ", 0x5FF0, 1, start, 0) + ramp(start, stop, channels).tobytes()


def wait_until(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


@pytest.fixture
def bind():
    """bind(kind) returns a sender's socket. An XPUB is a PUB that sees its subscribers come."""
    context = zmq.Context()

    def bind(kind, address=ANY_PORT):
        socket = context.socket(kind)
        socket.rcvtimeo = 30_000
        socket.bind(address)
        vars(socket)["address"] = socket.last_endpoint.decode()
        sockets.append(socket)
        return socket

    sockets = []
    yield bind
    context.destroy(0)


class Listener(gr.top_block):
    def __init__(self, addresses, antennas, *between, **options):
        super().__init__()
        self.source = gpsbl.zeromq_source(addresses, antennas, RATE, vector_output=True, **options)
        self.warnings, self.sink = [], blocks.vector_sink_c(antennas)
        self.source.warn, self._antennas = self.warnings.append, antennas
        self.connect(self.source, *between, self.sink)

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *error):
        self.stop()
        self.wait()

    def samples(self, count):
        wait_until(lambda: self.sink.nitems_read(0) >= count)
        return np.reshape(self.sink.data(), (-1, self._antennas))

    def tags(self, key="rx_time"):
        return {t.offset: pmt.to_python(t.value) for t in self.sink.tags() if str(t.key) == key}

    def says(self, words):
        wait_until(lambda: any(words in warning for warning in self.warnings))


def reply(socket, samples):
    """srsRAN's transmitter takes a request of one byte, and answers with what it has."""
    assert len(socket.recv()) == 1
    socket.send(samples.tobytes())


def test_srsrans_channels_come_in_step_and_again_after_a_restart(bind, monkeypatch):
    monkeypatch.setattr(MODULE, "SILENCE_SECONDS", 0.05)
    first, second = bind(zmq.REP), bind(zmq.REP)
    with Listener(f"{first.address}, {second.address}", 2, socket="req") as listener:
        for start, stop in (0, 7), (7, 7), (7, 20_000):
            reply(first, ramp(start, stop))
        listener.says(f"{second.address}: the sender is connected but silent")
        for start, stop in (0, 11_520), (11_520, 20_000):
            reply(second, ramp(start, stop, [1]))
        np.testing.assert_array_equal(listener.samples(20_000), ramp(0, 20_000, [0, 1]))
        for socket in first, second:
            socket.recv()
            socket.close(0)
        for socket in first, second:
            listener.says(f"{socket.address}: the sender has closed")
        again = bind(zmq.REP, first.address), bind(zmq.REP, second.address)
        for start in 0, 100:
            for antenna, socket in enumerate(again):
                reply(socket, ramp(start, start + 100, [antenna]))
        tail = listener.samples(20_200)[20_000:]
        np.testing.assert_array_equal(tail, ramp(0, 200, [0, 1]))
    assert "the stream has started again" in listener.warnings
    assert listener.tags() == {0: (0, 0), 20_000: (0, 0)} and listener.source.lost_samples == 0


def test_no_answer_is_lost_while_the_flowgraph_is_locked(bind):
    sender = bind(zmq.REP)
    with Listener(sender.address, 1, socket="req") as listener:
        reply(sender, ramp(0, 10))
        listener.samples(10)
        sender.poll(30_000)
        listener.lock()
        reply(sender, ramp(10, 20))
        listener.unlock()
        reply(sender, ramp(20, 30))
        wait_until(lambda: 29 in listener.sink.data())
    # GNU Radio itself may drop the samples in its buffers at `unlock()`, so count at the source.
    assert listener.source.samples == 30 and listener.source.lost_samples == 0
    assert "the stream has started again" not in listener.warnings


def test_gnu_radios_rep_sink_brings_its_samples_and_its_tags():
    from gnuradio import zeromq

    time_tag = pmt.make_tuple(pmt.from_uint64(1_800_000_000), pmt.from_double(0.25))
    marks = [(0, "rx_time", time_tag), (5000, "note", pmt.to_pmt({"a": [1, 2**40]}))]
    tags = [gr.python_to_tag((at, pmt.intern(key), value, pmt.PMT_F)) for at, key, value in marks]
    sender, sink = gr.top_block(), zeromq.rep_sink(8, 3, ANY_PORT, 100, True)
    sent = ramp(0, 9000, range(3))
    sender.connect(blocks.vector_source_c(sent.ravel().tolist(), False, 3, tags), sink)
    sender.start()
    try:
        with Listener([sink.last_endpoint()], 3, socket="req") as listener:
            np.testing.assert_array_equal(listener.samples(9000), sent)
    finally:
        sender.stop()
        sender.wait()
    assert listener.tags() == {0: (1_800_000_000, 0.25)}
    assert listener.tags("note") == {5000: {"a": [1, 2**40]}}


def test_what_one_socket_lacks_is_a_gap_on_all(bind):
    first, second = bind(zmq.XPUB), bind(zmq.XPUB)
    with Listener([first.address, second.address], 4) as listener:
        first.recv(), second.recv()
        for start, stop in (400, 1000), (1000, 3000):
            first.send(with_header(start, stop, [0, 1]))
        for start, stop in (500, 1200), (2250, 3000):
            second.send_multipart([b"key", with_header(start, stop, [2, 3])])
        expected = np.vstack([ramp(500, 1200, range(4)), ramp(2250, 3000, range(4))])
        np.testing.assert_array_equal(listener.samples(1450), expected)
    assert listener.tags() == {0: (0, 0.5), 700: (2, 0.25)}
    assert listener.source.lost_samples == 1050
    listener.says("samples were lost: the sender dropped them")


class gate(gr.sync_block):
    def __init__(self):
        super().__init__("gate", [np.complex64], [np.complex64])
        self.open = False

    def work(self, input_items, output_items):
        wait_until(lambda: self.open)
        output_items[0][:] = input_items[0]
        return len(output_items[0])


def test_a_slow_flowgraph_counts_the_bare_samples_that_it_loses(bind, monkeypatch):
    monkeypatch.setattr(MODULE, "QUEUE_VALUES", 20_000)
    sender, slow = bind(zmq.XPUB), gate()
    with Listener(sender.address, 1, slow) as listener:
        sender.recv()
        sender.send(ramp(0, 10).tobytes())
        wait_until(lambda: listener.source.samples)
        for start in range(10, 200_010, 5000):
            sender.send(ramp(start, start + 5000).tobytes())
        wait_until(lambda: listener.source._connections[0]._stop == 200_010)
        slow.open = True
        wait_until(lambda: listener.source.samples + listener.source.lost_samples == 200_010)
        indices = listener.samples(listener.source.samples)[:, 0].real
    jumps = np.flatnonzero(np.diff(indices) != 1) + 1
    assert len(jumps) and listener.source.lost_samples == 200_010 - len(indices)
    times = {at: sum(time) for at, time in listener.tags().items()}
    assert times == pytest.approx({at: indices[at] / RATE for at in [0, *jumps]})
    listener.says("samples were lost: the flowgraph does not keep up")


def test_sockets_that_cannot_be_put_in_step_are_named(bind, monkeypatch):
    monkeypatch.setattr(MODULE, "QUEUE_VALUES", 2000)
    early, late = bind(zmq.XPUB), bind(zmq.XPUB)
    with Listener([early.address, late.address], 2) as listener:
        early.recv(), late.recv()
        for start in range(0, 3000, 1000):
            early.send(with_header(start, start + 1000))
        listener.says(f"{late.address} is too far behind")


def test_a_sender_of_the_other_kind_is_named(bind, monkeypatch):
    monkeypatch.setattr(MODULE, "SILENCE_SECONDS", 0.05)
    with Listener(bind(zmq.REP).address, 1) as listener:
        listener.says("has no PUB socket; try the socket req")


def test_messages_of_another_array_end_the_flowgraph(bind):
    sender, polls = bind(zmq.XPUB), iter(range(300))

    def send():
        next(polls)
        sender.send(ramp(0, 5, range(3)).tobytes())

    with pytest.raises(ValueError, match="120 bytes of samples; expected a multiple of 32"):
        gpsbl.run(Listener(sender.address, 4), send)


@pytest.mark.parametrize(
    ("address", "message"),
    [("5555", "expected one such as tcp://"), ("ipc://a,ipc://b,ipc://c", "share the 4 antennas")],
)
def test_a_bad_address_is_refused(run_flowgraph, address, message):
    with pytest.raises(ValueError, match=message):
        run_flowgraph(Listener(address, 4))


def test_the_example_receives_a_link_from_a_socket_for_each_antenna(bind, grcc, stream):
    pilots = gpsbl.zadoff_chu(2, 61, shifts="spaced")
    symbols = stream(gpsbl.qam_source(2, 200, 64, frames=6))[0].items
    transmitter = gpsbl.transmitter(pilots, 200, gap=500, samples_per_symbol=4, vector_output=True)
    sent, rng = stream(transmitter, symbols)[0].items, np.random.default_rng(0)
    heard = np.roll(sent, 1000, axis=0) @ np.exp(1j * np.outer([1.0, -1.3], range(5)))
    heard += 0.01 * rng.standard_normal((*heard.shape, 2)) @ [1, 1j]
    senders = [bind(zmq.REP) for _ in range(5)]
    program = runpy.run_path(grcc(Path(__file__).parents[2] / "examples" / "zeromq_receiver.grc"))
    example = program["zeromq_receiver"](",".join(s.address for s in senders), socket="req")
    example.start()
    try:
        for piece in np.array_split(heard.astype("<c8"), 9):
            for antenna, sender in enumerate(senders):
                reply(sender, piece[:, antenna])
        wait_until(lambda: example.meter.frames >= 4, 200)
    finally:
        example.stop()
        example.wait()
    assert example.meter.evm_db() < -30 and example.meter.ber() == 0


def test_the_example_sender_suits_the_example_receiver(grcc):
    examples = Path(__file__).parents[2] / "examples"
    program = runpy.run_path(grcc(examples / "zeromq_receiver.grc"))
    with plain_socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{probe.getsockname()[1]}"
    example = program["zeromq_receiver"](address)
    with subprocess.Popen(
        [sys.executable, examples / "zeromq_sender.py", "--address", address]
    ) as sender:
        example.start()
        try:
            wait_until(lambda: example.meter.frames >= 5 or sender.poll() is not None, 200)
        finally:
            sender.kill()
            example.stop()
            example.wait()
    assert example.meter.frames >= 5 and example.meter.evm_db() < -25
