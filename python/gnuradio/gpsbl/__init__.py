"""GNU Radio blocks for channel estimation behind nonlinear hardware.

One vector item is one frame, complex64 in C order; docs/blocks.md gives every port's shape. The
mathematics lives in the library `gpsbl`, which needs no GNU Radio.
"""

from gnuradio.gpsbl._curve import decode_curve
from gnuradio.gpsbl._failure import run
from gnuradio.gpsbl.pilot_source import pilot_source
from gpsbl import zadoff_chu

__all__ = [
    "decode_curve",
    "pilot_source",
    "run",
    "zadoff_chu",
]
