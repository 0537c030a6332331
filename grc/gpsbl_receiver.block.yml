id: gpsbl_receiver
label: Receiver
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
- id: method
  label: Method
  dtype: string
  default: '"gridless"'
  options: ['"gridless"', '"nl-e-sbl"', '"nl-m-e-sbl"', '"e-sbl"', '"m-e-sbl"', '"ls"']
  option_labels: [Gridless, NL-E-SBL, NL-M-E-SBL, E-SBL, M-E-SBL, Least squares]
- id: track
  label: Track
  dtype: bool
  default: 'False'
  options: ['True', 'False']
  option_labels: ['Yes', 'No']
  hide: ${ 'none' if method == 'gridless' else 'all' }
- id: ahead
  label: Predict ahead
  dtype: raw
  default: None
  hide: ${ 'all' if not track else 'part' if ahead is None else 'none' }
- id: calibration
  label: Calibration
  dtype: file_open
  default: ''
  hide: ${ 'none' if calibration else 'part' }
- id: data_length
  label: Data length (D)
  dtype: int
  default: '0'
- id: detector
  label: Detector
  dtype: string
  default: '"nonlinear"'
  options: ['"nonlinear"', '"mmse"', '"zf"']
  option_labels: [Nonlinear, MMSE, Zero forcing]
  hide: ${ 'none' if data_length else 'all' }
- id: order
  label: QAM order
  dtype: int
  default: '16'
  options: ['4', '16', '64', '256', '1024', '4096']
  hide: ${ 'none' if data_length else 'all' }
- id: taps
  label: Taps
  dtype: int
  default: '1'
  hide: ${ 'none' if taps > 1 else 'part' }
- id: array
  label: Array
  dtype: raw
  default: '"ula"'
  options: ['"ula"', '(8, 8)', '(8, 16)', '"circle:5:0.4"']
  option_labels: [Linear, Planar 8 x 8, Planar 8 x 16, Circle of 5]
  hide: ${ 'part' if str(array) == 'ula' else 'none' }
- id: workers
  label: Workers
  dtype: int
  default: '1'
  hide: part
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
- id: calibration
  domain: message
  optional: true

outputs:
- label: channel
  dtype: complex
  vlen: ${ antennas * len(pilots) * taps }
  optional: true
- label: curve
  dtype: complex
  vlen: 128
  optional: true
- label: symbols
  dtype: complex
  vlen: ${ len(pilots) * max(data_length, 1) }
  optional: true
  hide: ${ not data_length }
- id: estimates
  domain: message
  optional: true

asserts:
- ${ ahead is None or ahead >= 0 }
- ${ 1 <= len(pilots) * taps <= len(pilots[0]) }
- ${ start_tag != '' or len(pilots) * taps < len(pilots[0]) }
- ${ antennas >= 1 }
- ${ 0 <= data_length <= 65536 }
- ${ max_offset is None or 0 <= max_offset <= min(0.5, 32 / len(pilots[0])) }
- ${ average >= 1 }
- ${ method in ('gridless', 'nl-e-sbl', 'nl-m-e-sbl', 'e-sbl', 'm-e-sbl', 'ls') }
- ${ calibration == '' or antennas >= 2 }
- ${ data_length == 0 or antennas >= len(pilots) }
- ${ detector in ('nonlinear', 'mmse', 'zf') }
- ${ order in (4, 16, 64, 256, 1024, 4096) }
- ${ (array == 'ula' or ':' in array or '.' in array if isinstance(array, str) else array.antennas == antennas if hasattr(array, 'positions') else len(array) == antennas or array[0] * array[1] == antennas) }
- ${ str(array).split(':')[0] not in ('line', 'rectangle', 'circle') or __import__('gpsbl').AntennaArray.parse(array).antennas == antennas }
- ${ 1 <= workers <= 64 }
- ${ 1 <= samples_per_symbol <= 8 }
- ${ 0.2 <= roll_off <= 1 }
- ${ 0 <= max_lag <= 1000000 }
- ${ period is None or period >= 0 }

templates:
  imports: from gnuradio import gpsbl
  make: |-
    gpsbl.receiver(
        pilots=${pilots},
        antennas=${antennas},
        method=${method},
        track=${track},
        ahead=${ ahead if track() else None },
        calibration=${calibration},
        data_length=${data_length},
        detector=${detector},
        order=${order},
        taps=${taps},
        array=${array},
        workers=${workers},
        start_tag=${start_tag},
        max_offset=${max_offset},
        average=${average},
        vector_input=${vector_input},
        report=${report},
        samples_per_symbol=${samples_per_symbol},
        roll_off=${roll_off},
        max_lag=${max_lag},
        period=${ None if start_tag() else period })
  callbacks:
  - set_method(${method})
  - set_ahead(${ ahead if track() else None })
  - set_detector(${detector})
  - set_calibration(${calibration})

documentation: |-
  Frame Sync, Apply Calibration, Channel Estimator and Detector in one block. Use those blocks by themselves for the settings that this one leaves out.

  Input:
      in: the antennas' streams, as for Frame Sync.
      calibration (optional): new gains, from a Calibration Sink that measures on request.

  Output:
      channel (optional): (M, K) or (M, K, taps), with the tags of Frame Sync and the estimator.
      curve (optional): the learned amplifier, for a Curve View.
      symbols (optional): (K, D) soft symbols.
      estimates (optional): the channel and its tags as a PDU.

  Parameters:
      Pilots: the (K, N) matrix that the users send.
      Antennas (M): the number of streams.
      Method, Track, Taps, Array, Workers: as in the Channel Estimator.
      Predict ahead: with Track, the channel is predicted for so many frames later, for a Precoder. The detector still takes the frame's own. To change it while running, begin with 0 and not None.
      Calibration: a file from a Calibration Sink or `gpsbl calibrate`. Empty applies none.
      Data length (D): symbols after the pilots; 0 leaves the detector out.
      Detector, QAM order: as in the Detector.
      Start tag: the key of a stream tag on each frame's first sample. Empty searches for the pilots.
      Max offset: the largest frequency offset to look for, in cycles a symbol (hertz over symbol rate). None is 1/(2N); 0 turns the correction off.
      Offset average: the offset is averaged over about this many frames. A jump starts a new average.
      Input ports: one per antenna, as radio sources have, or one vector, which is faster for large arrays.
      Print at the end: writes the counts of frames, cut frames, gaps and skipped samples to the console.
      Samples a symbol, Roll-off: the Transmitter's. From 2 on, the timing is found to a fraction of a sample, and frames come out at one sample a symbol.
      Max lag: channels that are up to so many samples apart are named and put in step; 0 turns that off.
      Period: the samples from one frame to the next. The search then looks only where a frame is due. None or 0 searches every sample.

file_format: 1
