"""Stand in for a radio: publish the signal of zeromq_receiver.grc, until Ctrl-C."""

import argparse
from contextlib import suppress

from gnuradio import blocks, gpsbl, gr, zeromq

ANTENNAS, SAMPLE_RATE = 5, 1.024e6
PERIOD = 51_200  # samples from one frame to the next

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--address", default="tcp://127.0.0.1:5555", help="default: %(default)s")
address = parser.parse_args().address

# Simulate a few frames once, which leaves the processor to the receiver.
pilots = gpsbl.zadoff_chu(2, 61, shifts="spaced")
transmitter = gpsbl.transmitter(pilots, 200, gap=12523, samples_per_symbol=4)
radio = gpsbl.simulated_radio(ANTENNAS, 2, snr_db=30, samples_per_symbol=4, vector_output=True)
received, simulation = blocks.vector_sink_c(ANTENNAS), gr.top_block()
simulation.connect(gpsbl.qam_source(2, 200, 64, repeat=True, frames=5), transmitter)
for user in range(2):
    simulation.connect((transmitter, user), (radio, user))
simulation.connect(radio, received)
gpsbl.run(simulation)
# Cut four periods out, from the middle of one gap to the middle of another.
loop = received.data()[PERIOD // 2 * ANTENNAS :][: 4 * PERIOD * ANTENNAS]

sender = gr.top_block()
sender.connect(
    blocks.vector_source_c(loop, True, ANTENNAS),
    blocks.throttle(gr.sizeof_gr_complex * ANTENNAS, SAMPLE_RATE),
    zeromq.pub_sink(gr.sizeof_gr_complex, ANTENNAS, address, pass_tags=True),
)
print(f"Sending {ANTENNAS} antennas at {SAMPLE_RATE / 1e6} MS/s on {address}", flush=True)
with suppress(KeyboardInterrupt):
    sender.run()
