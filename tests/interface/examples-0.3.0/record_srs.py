#!/usr/bin/env python3
"""Make an OFDM recording without a radio: two devices send 5G NR's sounding signal.

They reach 16 antennas over clustered paths, through compressing amplifiers. The frames come at
unknown times and 4 kHz off the carrier. Afterwards, run `gpsbl estimate NAME.sigmf-meta`.
"""

import argparse
import sys

import numpy as np

from gpsbl import Scenario
from gpsbl.io.sigmf import extension as sigmf_extension
from gpsbl.io.sigmf.writer import SigmfWriter
from gpsbl.model.grids import nr_srs

FRAMES = 10
OFFSET_HZ = 4e3


def main(name: str, overwrite: bool) -> None:
    """Write NAME.sigmf-meta and NAME.sigmf-data."""
    grid = nr_srs(24, [{"comb_offset": 0}, {"comb_offset": 1}], comb=2)
    scenario = Scenario(grid=grid, antennas=16, snr_db=20, doppler=0.02)
    rate, rng = scenario.subcarrier_spacing * grid.fft_size, np.random.default_rng(0)

    # The frames lack their noise here, since it also fills the pauses between them.
    quiet = Scenario(grid=grid, antennas=16, snr_db=200, doppler=scenario.doppler)
    pauses = rng.integers(300, 900, (FRAMES, 2))
    frames = zip(quiet.frames(FRAMES), pauses, strict=True)
    samples = np.hstack([np.pad(grid.modulate(y), [(0, 0), pause]) for (y, _), pause in frames])
    samples *= np.exp(2j * np.pi * OFFSET_HZ / rate * np.arange(samples.shape[1]))
    noise = rng.standard_normal((len(samples), 2 * samples.shape[1])).view(complex)
    samples += np.sqrt(scenario.noise_var / 2) * noise

    metadata = sigmf_extension.encode(grid, None, {"array": "ula"}, scenario)
    writer = SigmfWriter(name, scenario.antennas, metadata, rate, overwrite)
    writer.append(samples.T)
    writer.finish()
    print(f"Wrote {writer.path}: {writer.samples} samples of {scenario.antennas} antennas")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", nargs="?", default="srs", metavar="NAME", help="default: srs")
    parser.add_argument("--force", action="store_true", help="replace a recording of that name")
    arguments = parser.parse_args()
    try:
        main(arguments.name, arguments.force)
    except (ValueError, OSError) as error:
        sys.exit(f"Error: {error}")
