id: gpsbl_transmitter
label: Transmitter
flags: [python]

parameters:
- id: pilots
  label: Pilots
  dtype: raw
  default: gpsbl.zadoff_chu(5, 19)
- id: data_length
  label: Data length (D)
  dtype: int
  default: '0'
- id: gap
  label: Gap
  dtype: int
  default: '0'
- id: amplitude
  label: Amplitude
  dtype: real
  default: '1.0'
- id: frames
  label: Frames
  dtype: int
  default: '0'
  hide: ${ 'none' if frames else 'part' }
- id: length_tag
  label: Length tag
  dtype: string
  default: ''
  hide: ${ 'none' if length_tag else 'part' }
- id: vector_output
  label: Output ports
  dtype: bool
  default: 'False'
  options: ['True', 'False']
  option_labels: [One vector, One per user]
  hide: part
- id: samples_per_symbol
  label: Samples a symbol
  dtype: int
  default: '1'
- id: roll_off
  label: Roll-off
  dtype: real
  default: '0.35'
  hide: ${ 'part' if samples_per_symbol > 1 else 'all' }
- id: start_time
  label: Start time (s)
  dtype: raw
  default: None
  hide: ${ 'part' if start_time is None else 'none' }
- id: sample_rate
  label: Sample rate
  dtype: real
  default: '1e6'
  hide: ${ 'all' if start_time is None else 'none' }

inputs:
- label: symbols
  dtype: complex
  vlen: ${ len(pilots) * max(data_length, 1) }
  hide: ${ not data_length }

outputs:
- label: out
  dtype: complex
  vlen: ${ len(pilots) if vector_output else 1 }
  multiplicity: ${ 1 if vector_output else len(pilots) }

asserts:
- ${ len(pilots) >= 1 and len(pilots[0]) >= 1 }
- ${ 0 <= data_length <= 65536 }
- ${ 0 <= gap <= 2**20 }
- ${ amplitude >= 0 }
- ${ frames >= 0 }
- ${ length_tag not in ('rx_time', 'tx_time') }
- ${ 1 <= samples_per_symbol <= 8 }
- ${ 0.2 <= roll_off <= 1 }
- ${ start_time is None or min(start_time if isinstance(start_time, tuple) else [start_time]) >= 0 }
- ${ start_time is None or sample_rate > 0 }

templates:
  imports: from gnuradio import gpsbl
  make: |-
    gpsbl.transmitter(
        pilots=${pilots},
        data_length=${data_length},
        gap=${gap},
        amplitude=${amplitude},
        frames=${frames},
        length_tag=${length_tag},
        vector_output=${vector_output},
        samples_per_symbol=${samples_per_symbol},
        roll_off=${roll_off},
        start_time=${start_time},
        sample_rate=${sample_rate})
  callbacks:
  - set_amplitude(${amplitude})

documentation: |-
  Sends frames of pilots, data and silence as one stream per user, ready for a radio sink. The data goes out at the pilots' mean power.

  Input:
      symbols: (K, D) of unit mean power; each item makes one frame. Absent when D is 0.

  Output:
      out: each user's samples.

  Parameters:
      Pilots: a (K, N) matrix.
      Data length (D): symbols after the pilots.
      Gap: symbols of silence after each frame. It sets the frame rate, which the receiver must keep up with.
      Amplitude: a factor on all samples. A radio sink clips beyond 1, and QAM peaks at up to 1.71 times its RMS, or about 2.6 times with shaped pulses.
      Frames: how many to send before the flowgraph ends; 0 sets no limit.
      Length tag: the key of a tag on each frame's first sample that holds its length with the gap, for a sink that sends bursts or a Frame Sync that follows tags. Empty adds none.
      Output ports: one per user, or one vector.
      Samples a symbol, Roll-off: from 2 on, each symbol is a root-raised-cosine pulse of this excess bandwidth, as a real radio needs. The pulses' tails make a frame 16 symbols longer.
      Start time (s), Sample rate: the first frame's time on the sink's clock, in seconds or as (whole seconds, fraction), and the sink's rate. Each frame then gets a tx_time tag, by which a USRP Sink sends all users' bursts together. None adds none. With a Length tag too, the gaps are left out of the stream and of the lengths: the radio idles for that long, and for at least one sample.

file_format: 1
