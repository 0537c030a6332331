"""Shows how a frame's own power decides the NMSE at α = 1. paper.md discusses the result."""

import numpy as np

import gpsbl
from gpsbl.model.score import squared_error

FRAMES = 200
scenario = gpsbl.Scenario(alpha=1)

print("Channel power  Method      NMSE   Median  Error share of the strongest tenth")
for levelled in (False, True):
    frames = []
    for index in range(FRAMES):
        rng = np.random.default_rng([0, index])
        channel = scenario.draw_channel(rng)
        if levelled:
            channel /= np.sqrt(np.mean(np.abs(channel) ** 2))
        frames.append((scenario.receive(channel @ scenario.pilots, rng), channel))
    for method in ("nl-e-sbl", "nl-m-e-sbl", "blmmse"):
        estimator = gpsbl.Estimator.for_scenario(scenario, method, known_noise=True)
        errors, energies = np.transpose([squared_error(estimator(y).channel, h) for y, h in frames])
        strongest = errors[np.argsort(energies)[-FRAMES // 10 :]].sum() / errors.sum()
        print(
            f"{'1 each frame' if levelled else 'as drawn':14} {method:11} "
            f"{errors.sum() / energies.sum():.3f}  {np.median(errors / energies):.3f}   "
            + ("" if levelled else f"{strongest:.0%}")
        )
