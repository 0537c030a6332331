id: gpsbl_qam_source
label: QAM Source
flags: [python]

parameters:
- id: users
  label: Users (K)
  dtype: int
  default: '5'
- id: data_length
  label: Data length (D)
  dtype: int
  default: '200'
- id: order
  label: QAM order
  dtype: int
  default: '16'
  options: ['4', '16', '64', '256', '1024', '4096']
- id: repeat
  label: Repeat
  dtype: bool
  default: 'True'
  options: ['True', 'False']
  option_labels: ['Yes', 'No']
- id: seed
  label: Seed
  dtype: int
  default: '0'
  hide: part
- id: frames
  label: Frames
  dtype: int
  default: '0'
  hide: ${ 'none' if frames else 'part' }

outputs:
- label: symbols
  dtype: complex
  vlen: ${ users * data_length }

asserts:
- ${ users >= 1 }
- ${ 1 <= data_length <= 65536 }
- ${ order in (4, 16, 64, 256, 1024, 4096) }
- ${ seed >= 0 }
- ${ frames >= 0 }

templates:
  imports: from gnuradio import gpsbl
  make: |-
    gpsbl.qam_source(
        users=${users},
        data_length=${data_length},
        order=${order},
        repeat=${repeat},
        seed=${seed},
        frames=${frames})

documentation: |-
  Random square QAM with Gray labels and unit mean power.

  Output:
      symbols: one (K, D) matrix an item.

  Parameters:
      Users (K), Data length (D): the size of an item.
      QAM order: the number of points.
      Repeat: sends the same symbols in every frame. A second source with the same seed is then the reference for an EVM and BER Sink, however many frames the receiver misses.
      Seed: chooses the symbols.
      Frames: how many to send before the flowgraph ends; 0 never ends.

file_format: 1
