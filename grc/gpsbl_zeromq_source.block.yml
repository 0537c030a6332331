id: gpsbl_zeromq_source
label: ZeroMQ Array Source
flags: [python, throttle]

parameters:
- id: address
  label: Address
  dtype: string
  default: tcp://127.0.0.1:5555
- id: socket
  label: Socket
  dtype: string
  default: '"sub"'
  options: ['"sub"', '"req"']
  option_labels: [SUB, REQ (srsRAN)]
- id: antennas
  label: Antennas (M)
  dtype: int
  default: '8'
- id: sample_rate
  label: Sample rate
  dtype: real
  default: '1e6'
- id: vector_output
  label: Output ports
  dtype: bool
  default: 'False'
  options: ['True', 'False']
  option_labels: [One vector, One per antenna]
  hide: part

outputs:
- label: out
  dtype: complex
  vlen: ${ antennas if vector_output else 1 }
  multiplicity: ${ 1 if vector_output else antennas }

asserts:
- ${ '://' in address }
- ${ socket in ('sub', 'req') }
- ${ antennas >= 1 and antennas % len(address.split(',')) == 0 }
- ${ sample_rate > 0 }

templates:
  imports: from gnuradio import gpsbl
  make: |-
    gpsbl.zeromq_source(
        address=${address},
        antennas=${antennas},
        sample_rate=${sample_rate},
        socket=${socket},
        vector_output=${vector_output})

documentation: |-
  Receives an array's complex floats over ZeroMQ, keeps the antennas in step, and reports lost samples. Losses in this computer are always seen. Those at the sender are seen if its ZMQ sink has Pass Tags on; the tags are then handed on, and keep several sockets in step. The console says why, when no samples come.

  Output:
      out: each antenna's samples. The first, and the first after a loss, have an rx_time tag, by which the Receiver and the Recording Sink see the gap.

  Parameters:
      Address: where the sender has bound. Several, with commas between, share the antennas equally and in their order.
      Socket: SUB for a sender's PUB socket. REQ for a REP socket, as srsRAN's ZeroMQ radio has for each channel; that sender waits for the flowgraph, so nothing is lost.
      Antennas (M): a socket with several carries one sample of each in turn, as a vector does.
      Sample rate: the sender's, for the tags.
      Output ports: one per antenna, or one vector, which is faster.

file_format: 1
