id: gpsbl_lna
label: LNA
flags: [python]

parameters:
- id: antennas
  label: Antennas (M)
  dtype: int
  default: '128'
- id: frame_length
  label: Frame length (N)
  dtype: int
  default: '19'
- id: model
  label: Amplifier
  dtype: enum
  default: cubic
  options: [cubic, rapp, saleh, table]
  option_labels: [Cubic, Rapp, Saleh, Measured table]
- id: alpha
  label: Alpha
  dtype: real
  default: 1/3
  hide: ${ 'none' if model == 'cubic' else 'all' }
- id: backoff_db
  label: Back-off (dB)
  dtype: real
  default: '7'
  hide: ${ 'part' if model == 'cubic' else 'all' }
- id: p1db_db
  label: 1 dB point (dB)
  dtype: real
  default: '2'
  hide: ${ 'all' if model == 'cubic' else 'none' }
- id: file
  label: File
  dtype: file_open
  default: ''
  hide: ${ 'none' if model == 'table' else 'all' }
- id: sweep
  label: Sweep
  dtype: raw
  default: None
  hide: ${ 'part' if model == 'table' else 'all' }
- id: spread
  label: Spread
  dtype: real
  default: '0'
  hide: ${ 'none' if spread else 'part' }
- id: seed
  label: Seed
  dtype: int
  default: '0'
  hide: ${ 'part' if spread else 'all' }

inputs:
- label: in
  dtype: complex
  vlen: ${ antennas * frame_length }

outputs:
- label: out
  dtype: complex
  vlen: ${ antennas * frame_length }
- label: curve
  dtype: complex
  vlen: 128
  optional: true

asserts:
- ${ antennas >= 1 }
- ${ frame_length >= 1 }
- ${ alpha >= 0 }
- ${ -100 <= backoff_db <= 100 }
- ${ -100 <= p1db_db <= 100 }
- ${ model != 'table' or file != '' }
- ${ sweep is None or sweep >= 1 }
- ${ 0 <= spread <= 1 }
- ${ seed >= 0 }

templates:
  imports: from gnuradio import gpsbl
  make: |-
    gpsbl.lna(
        antennas=${antennas},
        frame_length=${frame_length},
        amplifier=${ file if model == 'table' else repr(str(model)) },
    % if model == 'cubic':
        alpha=${alpha},
        backoff_db=${backoff_db},
    % else:
        p1db_db=${p1db_db},
    % endif
    % if model == 'table':
        sweep=${sweep},
    % endif
        spread=${spread},
        seed=${seed})
  callbacks:
  - set_alpha(${alpha})
  - set_backoff_db(${backoff_db})
  - set_p1db_db(${p1db_db})

documentation: |-
  One memoryless amplifier per antenna, with unit gain for small signals. Levels refer to an input of unit mean power, which the MIMO Channel gives.

  Input:
      in: one (M, N) frame an item.

  Output:
      out: the distorted frame.
      curve (optional): the true curve, for a Curve View.

  Parameters:
      Antennas (M), Frame length (N): the sizes.
      Amplifier: Cubic is g(z) = z - a |z|^2 z. Rapp saturates smoothly. Saleh also turns the phase.
      Alpha, Back-off (dB): a = alpha / back-off. Alpha 0 is linear.
      1 dB point (dB): the input power at which the gain is down by 1 dB, above the mean power.
      File: a CSV power sweep with input and output power, and phase if measured.
      Sweep: which of the file's sweeps, from 1. None if it holds only one.
      Spread: the relative standard deviation of the drive over antennas; 0.2 spreads a by 20 %.
      Seed: fixes that spread.

file_format: 1
