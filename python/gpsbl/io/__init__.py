"""Reading and writing files. docs/formats.md describes each format and the limits on its size."""

from gpsbl.io.amplifier_table import AmplifierTable, load_amplifier_table
from gpsbl.io.arrays import load_channels, load_pilots

__all__ = [
    "AmplifierTable",
    "load_amplifier_table",
    "load_channels",
    "load_pilots",
]
