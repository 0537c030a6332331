import sys

import pytest

from gpsbl.experiments.cases import score_batch
from gpsbl.experiments.cluster import Cluster


@pytest.fixture
def computed(tmp_path, monkeypatch):
    """Works in an empty folder, runs batches in this process, and lists them."""
    batches = []

    def run(self, tasks):
        for batch, case, seed, count in tasks:
            batches.append(batch)
            yield batch, score_batch(case, seed, batch[1], count)

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    monkeypatch.setattr(Cluster, "connect", lambda self: None)
    monkeypatch.setattr(Cluster, "run", run)
    return batches
