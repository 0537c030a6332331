"""GNU Radio blocks for channel estimation behind nonlinear hardware.

One vector item is one frame, complex64 in C order; docs/blocks.md gives every port's shape. The
mathematics lives in the library `gpsbl`, which needs no GNU Radio.
"""

from gnuradio.gpsbl.adc import adc
from gnuradio.gpsbl.analog_combiner import analog_combiner, dft_combiner
from gnuradio.gpsbl.calibration import apply_calibration, calibration_sink
from gnuradio.gpsbl.channel_estimator import channel_estimator
from gnuradio.gpsbl.curve_view import curve_view
from gnuradio.gpsbl.detector import detector
from gnuradio.gpsbl.downlink import downlink
from gnuradio.gpsbl.estimate_sink import estimate_sink
from gnuradio.gpsbl.evm_sink import evm_sink
from gnuradio.gpsbl.failure import run
from gnuradio.gpsbl.frame_sync import frame_sync
from gnuradio.gpsbl.lna import lna
from gnuradio.gpsbl.mimo_channel import mimo_channel
from gnuradio.gpsbl.moving_users import moving_users
from gnuradio.gpsbl.nmse_sink import nmse_sink
from gnuradio.gpsbl.noise import noise
from gnuradio.gpsbl.ofdm_receiver import ofdm_receiver
from gnuradio.gpsbl.ofdm_transmitter import ofdm_transmitter
from gnuradio.gpsbl.pilot_source import pilot_source
from gnuradio.gpsbl.precoder import precoder
from gnuradio.gpsbl.pusch_receiver import pusch_receiver
from gnuradio.gpsbl.pusch_transmitter import pusch_transmitter
from gnuradio.gpsbl.qam_source import qam_source
from gnuradio.gpsbl.receiver import receiver
from gnuradio.gpsbl.recording_sink import recording_sink
from gnuradio.gpsbl.recording_source import recording_source
from gnuradio.gpsbl.simulated_radio import simulated_radio
from gnuradio.gpsbl.spectrum_view import spectrum_view
from gnuradio.gpsbl.transmitter import transmitter
from gnuradio.gpsbl.zeromq_source import zeromq_source
from gpsbl import zadoff_chu
from gpsbl.io import load_pilots, open_recording
from gpsbl.model.grids import nr_srs, sounding_grid, wifi_ltf
from gpsbl.model.ofdm import OfdmGrid
from gpsbl.nr import Pusch, Uplink, load_uplink
from gpsbl.receiver.ofdm import load_grid
from gpsbl.streaming.curve import decode_curve

__all__ = [
    "OfdmGrid",
    "Pusch",
    "Uplink",
    "adc",
    "analog_combiner",
    "apply_calibration",
    "calibration_sink",
    "channel_estimator",
    "curve_view",
    "decode_curve",
    "detector",
    "dft_combiner",
    "downlink",
    "estimate_sink",
    "evm_sink",
    "frame_sync",
    "lna",
    "load_grid",
    "load_pilots",
    "load_uplink",
    "mimo_channel",
    "moving_users",
    "nmse_sink",
    "noise",
    "nr_srs",
    "ofdm_receiver",
    "ofdm_transmitter",
    "open_recording",
    "pilot_source",
    "precoder",
    "pusch_receiver",
    "pusch_transmitter",
    "qam_source",
    "receiver",
    "recording_sink",
    "recording_source",
    "run",
    "simulated_radio",
    "sounding_grid",
    "spectrum_view",
    "transmitter",
    "wifi_ltf",
    "zadoff_chu",
    "zeromq_source",
]
