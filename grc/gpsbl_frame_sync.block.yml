id: gpsbl_frame_sync
label: Frame Sync
flags: [python]

parameters:
- id: pilots
  label: Pilots
  dtype: raw
  default: gpsbl.zadoff_chu(5, 19)
- id: antennas
  label: Antennas (M)
  dtype: int
  default: '8'
- id: data_length
  label: Data length (D)
  dtype: int
  default: '0'
- id: taps
  label: Taps
  dtype: int
  default: '1'
  hide: ${ 'none' if taps > 1 else 'part' }
- id: start_tag
  label: Start tag
  dtype: string
  default: ''
  hide: ${ 'none' if start_tag else 'part' }
- id: max_offset
  label: Max offset
  dtype: raw
  default: None
  hide: ${ 'part' if max_offset is None else 'none' }
- id: average
  label: Offset average
  dtype: int
  default: '32'
  hide: part
- id: vector_input
  label: Input ports
  dtype: bool
  default: 'False'
  options: ['True', 'False']
  option_labels: [One vector, One per antenna]
  hide: part
- id: report
  label: Print at the end
  dtype: bool
  default: 'True'
  options: ['True', 'False']
  option_labels: ['Yes', 'No']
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
- id: max_lag
  label: Max lag
  dtype: int
  default: '10000'
  hide: ${ 'all' if start_tag else 'part' }
- id: period
  label: Period
  dtype: raw
  default: None
  hide: ${ 'all' if start_tag else 'part' }

inputs:
- label: in
  dtype: complex
  vlen: ${ antennas if vector_input else 1 }
  multiplicity: ${ 1 if vector_input else antennas }

outputs:
- label: pilots
  dtype: complex
  vlen: ${ antennas * len(pilots[0]) }
- label: data
  dtype: complex
  vlen: ${ antennas * max(data_length + taps - 1, 1) }
  optional: true
  hide: ${ not data_length }

asserts:
- ${ 1 <= len(pilots) * taps <= len(pilots[0]) }
- ${ start_tag != '' or len(pilots) * taps < len(pilots[0]) }
- ${ antennas >= 1 }
- ${ 0 <= data_length <= 65536 }
- ${ max_offset is None or 0 <= max_offset <= min(0.5, 32 / len(pilots[0])) }
- ${ average >= 1 }
- ${ period is None or period >= 0 }
- ${ 1 <= samples_per_symbol <= 8 }
- ${ 0.2 <= roll_off <= 1 }
- ${ 0 <= max_lag <= 1000000 }

templates:
  imports: from gnuradio import gpsbl
  make: |-
    gpsbl.frame_sync(
        pilots=${pilots},
        antennas=${antennas},
        data_length=${data_length},
        taps=${taps},
        start_tag=${start_tag},
        max_offset=${max_offset},
        average=${average},
        vector_input=${vector_input},
        report=${report},
        samples_per_symbol=${samples_per_symbol},
        roll_off=${roll_off},
        period=${ None if start_tag() else period },
        max_lag=${max_lag})

documentation: |-
  Finds the pilots in the antennas' streams, removes the common frequency offset and puts out frames. A frame that a gap or an end of the stream cuts is counted and left out.

  Input:
      in: the antennas. Tags are read from the first port. There is a gap where rx_time jumps, where rx_rate or rx_freq changes, and where those two come without a time, as from Soapy after an overflow.

  Output:
      pilots: one (M, N) frame an item, for the Channel Estimator. Tags: frame_start (the sample's index), frequency_offset (cycles a symbol), match (the share of the energy that the pilots explain), clipped (each antenna's share of raw values on the converter's rails) and, where they apply, timing (the fraction of a sample) and lags (of each channel).
      data (optional): the (M, D + taps - 1) samples that follow, for the Detector.

  Parameters:
      Pilots: the (K, N) matrix that the users send.
      Antennas (M): the number of streams.
      Data length (D): symbols after the pilots; 0 if there are none, or they are not wanted.
      Taps: delay taps per user, as in the Channel Estimator.
      Start tag: the key of a stream tag on each frame's first sample. Empty searches for the pilots.
      Max offset: the largest frequency offset to look for, in cycles a symbol (hertz over symbol rate). None is 1/(2N); 0 turns the correction off.
      Offset average: the offset is averaged over about this many frames. A jump starts a new average.
      Input ports: one per antenna, as radio sources have, or one vector, which is faster for large arrays.
      Print at the end: writes the counts of frames, cut frames, gaps and skipped samples to the console.
      Samples a symbol, Roll-off: the Transmitter's. From 2 on, the timing is found to a fraction of a sample, and frames come out at one sample a symbol.
      Period: the samples from one frame to the next. The search then looks only where a frame is due. None or 0 searches every sample.
      Max lag: channels that are up to so many samples apart are named and put in step; 0 turns that off.

file_format: 1
