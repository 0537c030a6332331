import gc
import subprocess
import sys
import textwrap
import weakref
from types import SimpleNamespace

import numpy as np
import pmt
import pytest

from gnuradio import blocks, gpsbl, gr
from gnuradio.gpsbl.base import GeneralBlock, SyncBlock, guarded, vector


class breaks_in(SyncBlock):
    def __init__(self, where):
        super().__init__([vector(4)], [vector(4)])
        self.where = where
        self.message_port_register_in(pmt.intern("in"))
        self.set_msg_handler(pmt.intern("in"), self.handle)

    def maybe_break(self, place):
        if place == self.where:
            raise ZeroDivisionError(place)
        return True

    def start(self):
        return self.maybe_break("start")

    def stop(self):
        return self.maybe_break("stop")

    def forecast(self, noutput_items, ninputs):
        self.maybe_break("forecast")
        return [noutput_items]

    @guarded
    def handle(self, message):
        self.maybe_break("handler")

    def work(self, input_items, output_items):
        self.maybe_break("work")
        return len(output_items[0])


def endless_flowgraph(block):
    top_block = gr.top_block()
    top_block.connect(blocks.null_source(32), block, blocks.null_sink(32))
    return top_block


@pytest.mark.parametrize("where", ["start", "forecast", "work", "handler"])
def test_an_exception_ends_an_endless_flowgraph_and_is_raised(where, run_flowgraph):
    block = breaks_in(where)
    top_block = endless_flowgraph(block)
    block.to_basic_block()._post(pmt.intern("in"), pmt.PMT_T)
    with pytest.raises(ZeroDivisionError, match=where):
        run_flowgraph(top_block, timeout=20)
    assert isinstance(block.error, ZeroDivisionError)


def test_an_exception_in_stop_is_raised(stream):
    with pytest.raises(ZeroDivisionError, match="stop"):
        stream(breaks_in("stop"), np.ones((3, 4)))


def test_an_exception_ends_unconnected_branches_but_no_other_flowgraph(run_flowgraph):
    healthy_block = breaks_in("nowhere")
    healthy = gr.top_block()
    throttle = blocks.throttle(32, 1e4)
    healthy.connect(blocks.null_source(32), throttle, healthy_block, blocks.null_sink(32))
    healthy.start()
    top_block = endless_flowgraph(breaks_in("work"))
    top_block.msg_connect(
        blocks.message_strobe(pmt.PMT_T, 50), "strobe", blocks.message_debug(), "store"
    )
    with pytest.raises(ZeroDivisionError):
        run_flowgraph(top_block, timeout=20)
    assert not healthy_block.detail().done()
    healthy.stop()
    healthy.wait()


def test_a_program_like_companions_reports_the_error_and_exits_with_1():
    program = """
        from gnuradio import blocks, gpsbl, gr

        class generated(gr.top_block):
            def __init__(self):
                gr.top_block.__init__(self)
                self.source = gpsbl.pilot_source(1, 1)
                self.source.pilots = None
                self.connect(self.source, blocks.null_sink(8))

        generated().run()
    """
    command = [sys.executable, "-c", textwrap.dedent(program)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert done.returncode == 1
    assert "AttributeError" in done.stdout + done.stderr


def test_a_connected_block_lives_as_long_as_its_flowgraph(run_flowgraph):
    top_block, sink = gr.top_block(), blocks.vector_sink_c(95)
    source = gpsbl.pilot_source(frames=7)
    top_block.connect(source, sink)
    source = weakref.ref(source)
    gc.collect()
    run_flowgraph(top_block)
    assert len(sink.data()) == 7 * 95
    del top_block
    gc.collect()
    assert source() is None


def test_a_repeated_warning_is_logged_at_powers_of_ten():
    class Log(list):
        warn = list.append

    block = GeneralBlock([vector(1)])
    block.log = Log()
    for _ in range(500):
        block.warn("too loud")
    assert block.log == ["too loud", "too loud (10 times so far)", "too loud (100 times so far)"]


def test_a_fault_is_logged_again_only_for_further_antennas():
    block, log = GeneralBlock([vector(1)]), []
    block.log = SimpleNamespace(warn=log.append)
    subjects = ["antennas 1 and 2 have", "antenna 2 has", "antenna 12 has", "all antennas have"]
    for subject in [*subjects, "antennas 0, 3 and 4 have"]:
        block.warn(f"{subject} an I/Q image")
    block.warn("antenna 2 is dead")
    assert log == [*(f"{subjects[i]} an I/Q image" for i in (0, 2, 3)), "antenna 2 is dead"]
