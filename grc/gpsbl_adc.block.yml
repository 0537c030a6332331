id: gpsbl_adc
label: ADC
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
- id: bits
  label: Bits
  dtype: int
  default: '1'
- id: step
  label: Step
  dtype: raw
  default: None
  hide: ${ 'all' if bits == 1 else 'part' if step is None else 'none' }

inputs:
- label: in
  dtype: complex
  vlen: ${ antennas * frame_length }

outputs:
- label: out
  dtype: complex
  vlen: ${ antennas * frame_length }

asserts:
- ${ antennas >= 1 }
- ${ frame_length >= 1 }
- ${ 1 <= bits <= 8 }
- ${ step is None or step > 0 }

templates:
  imports: from gnuradio import gpsbl
  make: gpsbl.adc(antennas=${antennas}, frame_length=${frame_length}, bits=${bits}, step=${step})

documentation: |-
  Quantizes I and Q, and clips at the outermost level. Give the Channel Estimator the same bits and step.

  Input:
      in: one (M, N) frame an item.

  Output:
      out: the frame in odd multiples of half a step. With one bit, the values are +-1 +-1j.

  Parameters:
      Antennas (M), Frame length (N): the sizes. Behind an Analog Combiner, M is its RF chains.
      Bits: 1 to 8, for each of I and Q.
      Step: between levels. None is the best step for an input of unit power.

file_format: 1
