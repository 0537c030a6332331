from typing import NamedTuple

import numpy as np
import pytest

from gpsbl import Estimator, nmse


class Run(NamedTuple):
    nmse: float
    unscaled: float
    predicted: float
    results: list


@pytest.fixture
def run():
    """Score a method on a scenario's frames; `skip` of them come first and do not count."""

    def run(scenario, method="gridless", frames=10, skip=0, **options):
        estimator = Estimator.for_scenario(scenario, method, **options)
        drawn = list(scenario.frames(skip + frames))
        results = [estimator(frame.y) for frame in drawn][skip:]
        pair = [r.channel for r in results], [frame.channel for frame in drawn[skip:]]
        predicted = np.mean([r.error_var for r in results]) / np.mean(np.abs(pair[1]) ** 2)
        return Run(nmse(*pair), nmse(*pair, rescale=False), predicted, results)

    return run
