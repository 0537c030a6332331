id: gpsbl_nmse_sink
label: NMSE Sink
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
- id: taps
  label: Taps
  dtype: int
  default: '1'
  hide: ${ 'none' if taps > 1 else 'part' }
- id: window
  label: Window
  dtype: int
  default: '20'
- id: rescale
  label: Score
  dtype: bool
  default: 'True'
  options: ['True', 'False']
  option_labels: [Rescaled, Unscaled]
  hide: none
- id: db
  label: Output unit
  dtype: bool
  default: 'False'
  options: ['True', 'False']
  option_labels: [dB, Ratio]
  hide: part
- id: report
  label: Print at the end
  dtype: bool
  default: 'True'
  options: ['True', 'False']
  option_labels: ['Yes', 'No']
  hide: part

inputs:
- label: estimate
  dtype: complex
  vlen: ${ antennas * users * taps }
- label: truth
  dtype: complex
  vlen: ${ antennas * users * taps }

outputs:
- label: running
  dtype: float
  optional: true
- label: total
  dtype: float
  optional: true

asserts:
- ${ antennas >= 1 }
- ${ users >= 1 }
- ${ taps >= 1 }
- ${ 1 <= window <= 100000 }

templates:
  imports: from gnuradio import gpsbl
  make: |-
    gpsbl.nmse_sink(
        antennas=${antennas},
        users=${users},
        taps=${taps},
        window=${window},
        rescale=${rescale},
        db=${db},
        report=${report})

documentation: |-
  Scores estimates: their summed squared error over the summed power of the true channels. Invalid frames are counted and left out. A script or Function Probe can call nmse() and running_nmse().

  Input:
      estimate: from the Channel Estimator.
      truth: from the MIMO Channel.

  Output:
      running (optional): the NMSE of the latest frames, once a frame, for a QT GUI Number Sink.
      total (optional): the NMSE of all frames. To use it, connect running too.

  Parameters:
      Antennas (M), Users (K), Taps: the size of a channel.
      Window: the frames in the running figure.
      Score: Rescaled first gives each estimate the norm of the truth, as the paper does.
      Output unit: of the two outputs.
      Print at the end: writes the total to the console when the flowgraph ends.

file_format: 1
