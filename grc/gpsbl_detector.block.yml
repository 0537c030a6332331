id: gpsbl_detector
label: Detector
flags: [python]

parameters:
- id: pilots
  label: Pilots
  dtype: raw
  default: gpsbl.zadoff_chu(5, 19)
- id: antennas
  label: Antennas (M)
  dtype: int
  default: '128'
- id: data_length
  label: Data length (D)
  dtype: int
  default: '200'
- id: method
  label: Method
  dtype: string
  default: '"nonlinear"'
  options: ['"nonlinear"', '"mmse"', '"zf"']
  option_labels: [Nonlinear, MMSE, Zero forcing]
- id: order
  label: QAM order
  dtype: raw
  default: '16'
  options: [None, '4', '16', '64', '256', '1024', '4096']
  option_labels: [Not QAM, '4', '16', '64', '256', '1024', '4096']
- id: taps
  label: Taps
  dtype: int
  default: '1'
  hide: ${ 'none' if taps > 1 else 'part' }
- id: combiner
  label: Combiner (Q)
  dtype: raw
  default: None
  hide: ${ 'part' if combiner is None else 'none' }
- id: roll_off
  label: Roll-off
  dtype: raw
  default: None
  hide: ${ 'part' if roll_off is None else 'none' }

inputs:
- label: data
  dtype: complex
  vlen: ${ (antennas if combiner is None else len(combiner[0])) * (data_length + taps - 1) }
- label: channel
  dtype: complex
  vlen: ${ antennas * len(pilots) * taps }
- label: curve
  dtype: complex
  vlen: 128
  optional: ${ method != 'nonlinear' }

outputs:
- label: symbols
  dtype: complex
  vlen: ${ len(pilots) * data_length }

asserts:
- ${ 1 <= len(pilots) * taps <= len(pilots[0]) }
- ${ antennas >= len(pilots) }
- ${ roll_off is None or 0.2 <= roll_off <= 1 }
- ${ 1 <= data_length <= 65536 }
- ${ method in ('nonlinear', 'mmse', 'zf') }
- ${ order is None or order in (4, 16, 64, 256, 1024, 4096) }
- ${ combiner is None or len(pilots) <= len(combiner[0]) <= len(combiner) == antennas }

templates:
  imports: from gnuradio import gpsbl
  make: |-
    gpsbl.detector(
        pilots=${pilots},
        antennas=${antennas},
        data_length=${data_length},
        method=${method},
        order=${order},
        taps=${taps},
        combiner=${combiner},
        roll_off=${roll_off})
  callbacks:
  - set_method(${method})

documentation: |-
  Recovers the users' data symbols from a frame's data and its channel estimate.

  Input:
      data: (M, D + taps - 1), from Frame Sync.
      channel: from the Channel Estimator, whose tags give the noise level and the radio's faults. DC, I/Q images, tones, clipping and each user's offset are undone, noisy antennas count less, and dead or late ones are left out.
      curve: from the Channel Estimator. Only the nonlinear method needs it.

  Output:
      symbols: (K, D) soft symbols on the scale of a unit-power constellation, with the channel's tags. An invalid frame gives zeros and the tag invalid.

  Parameters:
      Pilots: the (K, N) matrix, which also sets the data's power.
      Antennas (M): at least K.
      Data length (D): symbols a frame.
      Method: Nonlinear undoes the learned amplifier. MMSE and zero forcing take it for linear.
      QAM order: lets decisions take out what is left of a frequency offset.
      Taps, Combiner (Q), Roll-off: as in the Channel Estimator.

file_format: 1
