"""Fixtures for testing blocks in real flowgraphs, each with a time-out."""

import os
import subprocess
import sys
import time
from pathlib import Path
from shutil import which
from types import SimpleNamespace

import numpy as np
import pytest

pytest.importorskip("gnuradio.gr", reason="GNU Radio is not installed for this Python")

import pmt

from gnuradio import blocks, gpsbl, gr

ROOT = Path(__file__).parents[2]


@pytest.fixture
def run_flowgraph():
    """run_flowgraph(top_block) runs it to its end and raises the error of a block that failed."""

    def run(top_block, timeout=120):
        deadline = time.monotonic() + timeout

        def check_time():
            if time.monotonic() > deadline:
                pytest.fail(f"the flowgraph did not end within {timeout} s")

        gpsbl.run(top_block, check_time)

    return run


@pytest.fixture
def stream(run_flowgraph):
    """stream(block, *inputs) feeds each input port an array, one item a row, and returns the first
    `outputs` ports, each with `.items` (one a row) and `.tags` (a dict for each item).

    `tags` are (offset, key, value) on the first input.
    """

    def run(block, *inputs, outputs=1, tags=()):
        top_block = gr.top_block()
        for port, (data, item) in enumerate(zip(inputs, block.in_sig(), strict=False)):
            make = {"c": blocks.vector_source_c, "f": blocks.vector_source_f}.get(
                item.base.kind, blocks.vector_source_b
            )
            marks = [
                gr.python_to_tag((at, pmt.intern(key), pmt.to_pmt(value), pmt.PMT_F))
                for at, key, value in (tags if port == 0 else ())
            ]
            source = make(np.ravel(data).tolist(), False, int(np.prod(item.shape)), marks)
            top_block.connect(source, (block, port))
        sinks = []
        for port, item in enumerate(list(block.out_sig())[:outputs]):
            make = {"c": blocks.vector_sink_c, "f": blocks.vector_sink_f}.get(
                item.base.kind, blocks.vector_sink_b
            )
            sinks.append((make(int(np.prod(item.shape))), item))
            top_block.connect((block, port), sinks[-1][0])
        run_flowgraph(top_block)
        return [_collect(sink, item) for sink, item in sinks]

    return run


def _collect(sink, item):
    items = np.array(sink.data(), dtype=item.base).reshape(-1, *item.shape)
    tags = [{} for _ in items]
    for tag in sink.tags():
        tags[tag.offset][str(tag.key)] = pmt.to_python(tag.value)
    return SimpleNamespace(items=items, tags=tags)


@pytest.fixture
def grcc(tmp_path, tmp_path_factory):
    """grcc(path) compiles a .grc file against grc/ and returns the path of the program."""
    # One home for the whole run, so that the compiler's cache of block descriptions is kept.
    home = tmp_path_factory.getbasetemp() / "grcc_home"
    home.mkdir(exist_ok=True)

    def compile_flowgraph(path):
        output = tmp_path / f"compiled_{Path(path).stem}"
        output.mkdir()
        environment = os.environ | {"GRC_BLOCKS_PATH": str(ROOT / "grc"), "HOME": str(home)}
        command = [sys.executable, which("grcc"), "-o", output, path]
        done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=120)
        assert done.returncode == 0, done.stdout + done.stderr
        (program,) = output.glob("*.py")
        return program

    return compile_flowgraph
