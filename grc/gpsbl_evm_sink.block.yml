id: gpsbl_evm_sink
label: EVM and BER Sink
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
- id: report
  label: Print at the end
  dtype: bool
  default: 'True'
  options: ['True', 'False']
  option_labels: ['Yes', 'No']
  hide: part

inputs:
- label: received
  dtype: complex
  vlen: ${ users * data_length }
- label: sent
  dtype: complex
  vlen: ${ users * data_length }
  optional: true

outputs:
- label: evm
  dtype: float
  optional: true
- label: ber
  dtype: float
  optional: true

asserts:
- ${ users >= 1 }
- ${ data_length >= 1 }
- ${ order in (4, 16, 64, 256, 1024, 4096) }

templates:
  imports: from gnuradio import gpsbl
  make: |-
    gpsbl.evm_sink(
        users=${users},
        data_length=${data_length},
        order=${order},
        report=${report})

documentation: |-
  Measures the error vector magnitude and the uncoded bit error rate. Invalid frames are counted and left out. A script or Function Probe can call evm_db() and ber().

  Input:
      received: (K, D) from the Detector or the Receiver.
      sent (optional): the same frame as it was sent. Behind a radio, use a second QAM Source that repeats. Without it the nearest points stand in, which flatters a poor EVM and gives no BER.

  Output:
      evm (optional): the EVM of all frames so far, in dB, once a frame.
      ber (optional): their bit error rate. To use it, connect evm too.

  Parameters:
      Users (K), Data length (D): the size of an item.
      QAM order: that of the source.
      Print at the end: writes the totals to the console when the flowgraph ends.

file_format: 1
