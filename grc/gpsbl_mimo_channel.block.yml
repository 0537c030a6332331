id: gpsbl_mimo_channel
label: MIMO Channel
flags: [python]

parameters:
- id: antennas
  label: Antennas (M)
  dtype: int
  default: '128'
- id: users
  label: Users (K)
  dtype: int
  default: '5'
- id: frame_length
  label: Frame length (N)
  dtype: int
  default: '19'
- id: model
  label: Channels
  dtype: enum
  default: multipath
  options: [multipath, rayleigh, file]
  option_labels: [Multipath, Rayleigh, From a file]
- id: paths
  label: Paths (L)
  dtype: int
  default: '3'
  hide: ${ 'none' if model == 'multipath' else 'all' }
- id: file
  label: File
  dtype: file_open
  default: ''
  hide: ${ 'none' if model == 'file' else 'all' }
- id: array
  label: Array
  dtype: raw
  default: '"ula"'
  options: ['"ula"', '(8, 8)', '(8, 16)']
  option_labels: [Linear, Planar 8 x 8, Planar 8 x 16]
  hide: ${ 'all' if model != 'multipath' else 'part' if str(array) == 'ula' else 'none' }
- id: taps
  label: Taps
  dtype: int
  default: '1'
  hide: ${ 'none' if taps > 1 else 'part' }
- id: hold
  label: Hold
  dtype: int
  default: '1'
  hide: ${ 'none' if hold > 1 else 'part' }
- id: seed
  label: Seed
  dtype: int
  default: '0'
  hide: part

inputs:
- label: in
  dtype: complex
  vlen: ${ users * frame_length }

outputs:
- label: out
  dtype: complex
  vlen: ${ antennas * frame_length }
- label: truth
  dtype: complex
  vlen: ${ antennas * users * taps }
  optional: true

asserts:
- ${ antennas >= 1 }
- ${ users >= 1 }
- ${ frame_length >= 1 }
- ${ paths >= 1 }
- ${ model != 'file' or file != '' }
- ${ model != 'multipath' or array == 'ula' or array[0] * array[1] == antennas }
- ${ 1 <= taps <= frame_length }
- ${ hold >= 1 }
- ${ seed >= 0 }

templates:
  imports: from gnuradio import gpsbl
  make: |-
    gpsbl.mimo_channel(
        antennas=${antennas},
        users=${users},
        frame_length=${frame_length},
        channels=${ file if model == 'file' else repr(str(model)) },
    % if model == 'multipath':
        paths=${paths},
        array=${array},
    % endif
        taps=${taps},
        hold=${hold},
        seed=${seed})

documentation: |-
  Carries the users' signals x to the antennas: z = H x. Each entry of H has unit mean power.

  Input:
      in: one (K, N) frame an item.

  Output:
      out: the (M, N) frame at the antennas.
      truth (optional): H, (M, K) or (M, K, taps), for the NMSE Sink.

  Parameters:
      Antennas (M), Users (K), Frame length (N): the sizes. N is the pilot length, plus any data.
      Channels: Multipath is a few plane waves from 45 to 135 degrees. Rayleigh is independent over antennas.
      Paths (L): plane waves per user.
      File: .npy, .npz or .mat with one user's M values a row. Rows are drawn at random and scaled to unit power.
      Array: "ula" or (rows, cols), at half-wavelength spacing.
      Taps: independent delay taps per user.
      Hold: how many frames in a row see the same channel.
      Seed: the same seed gives the same channels.

file_format: 1
