"""Four moving users send a file over 5G NR's uplink, to an array with compressing amplifiers."""

import argparse
from pathlib import Path

import pmt

from gnuradio import blocks, gpsbl, gr, pdu

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("file", type=Path, nargs="?", default=Path(__file__).parents[1] / "LICENSE")
parser.add_argument("--mcs", type=int, default=20, help="of table 1; 20 is 64-QAM")
parser.add_argument("--snr-db", type=float, default=20)
parser.add_argument("--p1db-db", type=float, default=-1, help="the amplifiers' 1 dB point")
parser.add_argument("--rough", action="store_true", help="add the faults of a cheap radio")
options = parser.parse_args()
data, antennas, gap = options.file.read_bytes(), 8, 1000

users = [gpsbl.Pusch(24, options.mcs, dmrs_ports=[k], rnti=k + 1) for k in range(4)]
uplink = gpsbl.Uplink(users, frequency=3.6e9)
per_slot = sum(user.block_size for user in users) // 8
padded = data + bytes(-len(data) % per_slot)

top_block = gr.top_block()
to_pdus = pdu.tagged_stream_to_pdu(gr.types.byte_t, "length")
packets = blocks.stream_to_tagged_stream(1, 1, per_slot, "length")
top_block.connect(blocks.vector_source_b(list(padded)), packets, to_pdus)
transmitter = gpsbl.pusch_transmitter(uplink, gap=gap)
top_block.msg_connect(to_pdus, "pdus", transmitter, "pdus")

# The users have a new channel in each slot, and Doppler shifts of up to 300 Hz within it.
radio = gpsbl.simulated_radio(
    antennas,
    len(users),
    taps=6,
    snr_db=options.snr_db,
    amplifier="rapp",
    p1db_db=options.p1db_db,
    oversampling=2,
    move_period=uplink.start(1) + gap,
    user_offset=300 / uplink.sample_rate,
    frequency_offset=5e3 / uplink.sample_rate,
    rough=options.rough,
    vector_output=True,
)
for user in range(len(users)):
    top_block.connect((transmitter, user), (radio, user))

stores = {method: blocks.message_debug() for method in ("gridless", "ls")}
for method, store in stores.items():
    receiver = gpsbl.pusch_receiver(uplink, antennas, method, vector_input=True)
    top_block.connect(radio, receiver)
    top_block.msg_connect(receiver, "pdus", store, "store")
gpsbl.run(top_block)

for method, store in stores.items():
    passed = [pmt.cdr(store.get_message(i)) for i in range(store.num_messages())]
    received = b"".join(bytes(pmt.u8vector_elements(block)) for block in passed)
    verdict = "identical" if received == padded else "lost"
    sent = len(padded) // per_slot * len(users)
    print(f"{method}: {len(passed)} of {sent} blocks passed; the file is {verdict}")
