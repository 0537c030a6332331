id: gpsbl_apply_calibration
label: Apply Calibration
flags: [python]

parameters:
- id: calibration
  label: File
  dtype: file_open
  default: ''
  hide: ${ 'none' if calibration else 'part' }
- id: antennas
  label: Antennas (M)
  dtype: int
  default: '8'
- id: frame_length
  label: Frame length
  dtype: int
  default: '19'

inputs:
- label: in
  dtype: complex
  vlen: ${ antennas * frame_length }
- id: calibration
  domain: message
  optional: true

outputs:
- label: out
  dtype: complex
  vlen: ${ antennas * frame_length }

asserts:
- ${ calibration == '' or antennas >= 2 }
- ${ antennas >= 1 }
- ${ frame_length >= 1 }

templates:
  imports: from gnuradio import gpsbl
  make: |-
    gpsbl.apply_calibration(
        calibration=${calibration},
        antennas=${antennas},
        frame_length=${frame_length})
  callbacks:
  - set_calibration(${calibration})

documentation: |-
  Divides each antenna's measured gain and phase out of the samples, so that the array's geometry holds again.

  Input:
      in: (M, frame length) an item.
      calibration (optional): new gains, from a Calibration Sink.

  Output:
      out: the same, corrected.

  Parameters:
      File: from a Calibration Sink or `gpsbl calibrate`. Empty changes nothing until gains arrive as a message.
      Antennas (M): as many as the file lists.
      Frame length: samples an item; 1 for a stream of vectors.

file_format: 1
