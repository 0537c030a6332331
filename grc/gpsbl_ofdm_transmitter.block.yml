id: gpsbl_ofdm_transmitter
label: OFDM Transmitter
flags: [python]

parameters:
- id: grid
  label: Grid
  dtype: raw
  default: gpsbl.sounding_grid(users=2, subcarriers=96, fft_size=128, prefix=16)
  options:
  - gpsbl.sounding_grid(users=2, subcarriers=96, fft_size=128, prefix=16)
  - gpsbl.nr_srs(resource_blocks=24, ports=2)
  - gpsbl.wifi_ltf(users=1)
  - gpsbl.load_grid("grid.json")
  option_labels: [Own numbers, 5G NR SRS, Wi-Fi training field, File grid.json]
- id: data_symbols
  label: Data symbols (D)
  dtype: int
  default: '0'
- id: data_prefix
  label: Data prefix
  dtype: raw
  default: None
  hide: ${ 'all' if not data_symbols else 'part' if data_prefix is None else 'none' }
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
  vlen: ${ grid.users * max(data_symbols, 1) * len(grid.subcarriers) }
  hide: ${ not data_symbols }

outputs:
- label: out
  dtype: complex
  vlen: ${ grid.users if vector_output else 1 }
  multiplicity: ${ 1 if vector_output else grid.users }

asserts:
- ${ grid.users >= 1 }
- ${ 0 <= data_symbols <= 1024 }
- ${ data_prefix is None or 0 <= data_prefix <= grid.fft_size }
- ${ data_symbols * len(grid.subcarriers) <= 65536 }
- ${ 0 <= gap <= 2**20 }
- ${ amplitude >= 0 }
- ${ frames >= 0 }
- ${ length_tag not in ('rx_time', 'tx_time') }
- ${ start_time is None or min(start_time if isinstance(start_time, tuple) else [start_time]) >= 0 }
- ${ start_time is None or sample_rate > 0 }

templates:
  imports: from gnuradio import gpsbl
  make: |-
    gpsbl.ofdm_transmitter(
        grid=${grid},
        data_symbols=${data_symbols},
        data_prefix=${data_prefix},
        gap=${gap},
        amplitude=${amplitude},
        frames=${frames},
        length_tag=${length_tag},
        vector_output=${vector_output},
        start_time=${start_time},
        sample_rate=${sample_rate})
  callbacks:
  - set_amplitude(${amplitude})

documentation: |-
  Sends frames of a grid's pilots, OFDM data symbols and silence as one stream per user, ready for a radio sink. In a data symbol every user sends on every subcarrier, at the pilots' mean power.

  Input:
      symbols: (K, D, F) of unit mean power, as from a QAM Source with a data length of D times F; each item makes one frame. Absent when D is 0.

  Output:
      out: each user's samples.

  Parameters:
      Grid: choose one, or type a call with your own numbers: gpsbl.sounding_grid(users, subcarriers, fft_size, prefix), gpsbl.nr_srs(resource_blocks, ports=2, comb=4), gpsbl.wifi_ltf(users), gpsbl.load_grid("file") or gpsbl.OfdmGrid(fft_size, subcarriers, pilots, prefix). Put it in a Variable to give both ends the same.
      Data symbols (D): OFDM symbols after the pilots.
      Data prefix: their cyclic prefix, in samples. None is the grid's; Wi-Fi has 16.
      Gap: samples of silence after each frame. It sets the frame rate, and shows the receiver its DC and tones.
      Amplitude: at 1 the users' symbols have a mean power of 1 together. A radio sink clips beyond 1, and OFDM peaks at about 4 times its RMS, so give it 0.25 or less.
      Frames: how many to send before the flowgraph ends; 0 sets no limit.
      Length tag: the key of a tag on each frame's first sample that holds its length with the gap, for a sink that sends bursts. Empty adds none.
      Output ports: one per user, or one vector.
      Start time (s), Sample rate: the first frame's time on the sink's clock, in seconds or as (whole seconds, fraction), and the sink's rate. Each frame then gets a tx_time tag, by which a USRP Sink sends all users' bursts together. None adds none. With a Length tag too, the gaps are left out of the stream and of the lengths: the radio idles for that long, and for at least one sample.

file_format: 1
