"""Sweeps on real Dask processes, all on loopback."""

import json
import subprocess
import sys
import time
from contextlib import ExitStack

import pytest
from distributed import Client

from gpsbl.experiments import Sweep, run_sweep

SWEEP = Sweep(
    vary={"snr_db": "0:30:10"},
    methods=["ls", "e-sbl"],
    settings={"antennas": 16},
    trials=200,
)
FLAGS = ["--vary=snr_db=0:30:10", "--methods=ls,e-sbl", "--set=antennas=16", "--trials=200"]
BATCHES = 4 * 2 * 8


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    """The CSV file from a local cluster of one worker, left alone."""
    stem = tmp_path_factory.mktemp("reference") / "out"
    run_sweep(SWEEP, stem, workers=1)
    return stem.with_suffix(".csv").read_bytes()


@pytest.fixture
def start(tmp_path):
    """Starts `python -m ...` in the test's folder, and ends it after the test."""
    with ExitStack() as stack:

        def start(*arguments):
            process = stack.enter_context(
                subprocess.Popen([sys.executable, "-m", *arguments], cwd=tmp_path)
            )
            stack.callback(process.kill)
            return process

        yield start


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def batches_in(journal):
    lines = journal.read_text().split("\n")[1:-1] if journal.exists() else []
    return [(record["case"], record["start"]) for record in map(json.loads, lines)]


def test_a_worker_killed_midway_changes_no_number(reference, start, tmp_path):
    contact, journal = tmp_path / "scheduler.json", tmp_path / "sweep.journal"
    local = ["--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"]
    start("distributed.cli.dask_scheduler", *local, "--port=0", f"--scheduler-file={contact}")
    wait_until(lambda: contact.exists() and contact.read_text().rstrip().endswith("}"))
    address = json.loads(contact.read_text())["address"]
    worker = ["distributed.cli.dask_worker", address, *local, "--no-nanny", "--nthreads=1"]
    victim, _ = (start(*worker, f"--name={name}") for name in ("victim", "survivor"))
    with Client(address) as client:
        client.wait_for_workers(2, timeout=120)
        workers = client.scheduler_info()["workers"]
        (doomed,) = (key for key, facts in workers.items() if facts["name"] == "victim")
        sweep = start("gpsbl", "sweep", *FLAGS, f"--scheduler={address}")
        wait_until(lambda: len(batches_in(journal)) >= 4 and client.processing()[doomed])
        victim.kill()
        assert len(batches_in(journal)) < BATCHES
        assert sweep.wait(120) == 0
        assert len(client.nthreads()) == 1
    assert len(batches_in(journal)) == len(set(batches_in(journal))) == BATCHES
    assert (tmp_path / "sweep.csv").read_bytes() == reference


def test_a_killed_sweep_resumes_on_another_number_of_workers(reference, start, tmp_path):
    journal = tmp_path / "sweep.journal"
    sweep = start("gpsbl", "sweep", *FLAGS, "--workers=1")
    wait_until(lambda: len(batches_in(journal)) >= 4)
    sweep.kill()
    sweep.wait()
    saved = batches_in(journal)
    assert len(saved) < BATCHES
    run_sweep(SWEEP, tmp_path / "sweep", workers=2)
    assert batches_in(journal)[: len(saved)] == saved
    assert len(batches_in(journal)) == len(set(batches_in(journal))) == BATCHES
    assert (tmp_path / "sweep.csv").read_bytes() == reference
