"""Sweeps on real Dask processes, all on loopback."""

import json
import os
import pickle
import subprocess
import sys
import time
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import pytest
from distributed import Client, LocalCluster

from gpsbl.experiments import Sweep, run_sweep
from gpsbl.experiments.cases import _prepared, make_plan, score_batch
from gpsbl.experiments.cluster import Cluster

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

        def start(*arguments, **options):
            process = stack.enter_context(
                subprocess.Popen([sys.executable, "-m", *arguments], cwd=tmp_path, **options)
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


@pytest.mark.parametrize(
    ("module", "cause"),
    [
        ("__version__ = '9.9'", "has gpsbl 9.9"),
        ("raise ImportError('none')", "cannot import gpsbl"),
    ],
)
def test_a_worker_without_this_release_is_refused_whenever_it_joins(module, cause, start, tmp_path):
    (tmp_path / "gpsbl.py").write_text(module)
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    flags = ["--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0", "--no-nanny"]
    with LocalCluster(n_workers=0, **local) as empty:
        with Cluster(scheduler=empty.scheduler_address) as cluster:
            cluster.connect()
            env = os.environ | {"PYTHONPATH": str(tmp_path)}
            start("distributed.cli.dask_worker", empty.scheduler_address, *flags, env=env)
            with pytest.raises(ValueError, match=cause):
                next(cluster.run([((0, 0), make_plan(SWEEP).cases[0], 0, 1)]))
        with (
            Cluster(scheduler=empty.scheduler_address) as later,
            pytest.raises(ValueError, match=cause),
        ):
            later.connect()


def test_a_case_carries_its_files_to_the_workers(tmp_path):
    np.save(tmp_path / "h.npy", np.random.default_rng(0).standard_normal((20, 8)) + 1j)
    settings = {"antennas": 8, "channels": "h.npy"}
    sweep = Sweep(vary={"snr_db": 0}, methods=["lmmse"], settings=settings, folder=tmp_path)
    (case,) = make_plan(sweep).cases
    sent, expected = pickle.dumps(case), score_batch(case, 0, 0, 2)
    (tmp_path / "h.npy").unlink()
    _prepared.cache_clear()
    np.testing.assert_array_equal(score_batch(pickle.loads(sent), 0, 0, 2), expected)


def test_a_worker_needs_none_of_the_users_files(start, tmp_path, monkeypatch):
    (home := tmp_path / "home").mkdir()
    monkeypatch.setattr(sys, "path", sys.path.copy())
    (home / "my_parts.py").write_text(
        "import functools\n@functools.cache\ndef f():\n    return 1\nclass A:\n    one = 1"
    )
    (home / "my_method.py").write_text(
        "import numpy as np, my_parts\n"
        "def pinv(y, p):\n    return y @ np.linalg.pinv(p) * my_parts.f() * my_parts.A().one\n"
        "def late(y, p):\n    import my_parts\n    return pinv(y, p)"
    )
    methods = ["ls", "my_method.pinv", lambda y, pilots: y @ np.linalg.pinv(pilots)]
    sweep = Sweep(vary={"snr_db": 0}, methods=methods, trials=2, folder=home)
    flags = ["--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0", "--no-nanny"]
    with LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster:
        address = cluster.scheduler_address
        start("distributed.cli.dask_worker", address, *flags)
        ls, *own = run_sweep(sweep, tmp_path / "out", scheduler=address)
        assert [result.nmse for result in own] == pytest.approx([ls.nmse] * 2, rel=1e-5)
        with pytest.raises(ValueError, match=r"late at snr_db=0 failed: .*named 'my_parts'"):
            late = replace(sweep, methods=["my_method.late"])
            run_sweep(late, tmp_path / "late", scheduler=address)
