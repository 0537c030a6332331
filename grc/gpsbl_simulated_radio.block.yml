id: gpsbl_simulated_radio
label: Simulated Radio
flags: [python]

parameters:
- id: antennas
  label: Antennas (M)
  dtype: int
  default: '8'
- id: users
  label: Users (K)
  dtype: int
  default: '2'
- id: snr_db
  label: SNR (dB)
  dtype: real
  default: '20'
- id: alpha
  label: Alpha
  dtype: real
  default: 1/3
- id: frequency_offset
  label: Frequency offset
  dtype: real
  default: '1e-3'
- id: uncalibrated
  label: Uncalibrated
  dtype: bool
  default: 'False'
  options: ['True', 'False']
  option_labels: ['Yes', 'No']
  hide: none
- id: reference
  label: Reference
  dtype: bool
  default: 'False'
  options: ['True', 'False']
  option_labels: ['Yes', 'No']
  hide: ${ 'none' if reference else 'part' }
- id: overflow_period
  label: Overflow period
  dtype: int
  default: '0'
  hide: ${ 'none' if overflow_period else 'part' }
- id: paths
  label: Paths (L)
  dtype: int
  default: '3'
  hide: part
- id: taps
  label: Taps
  dtype: int
  default: '1'
  hide: ${ 'none' if taps > 1 else 'part' }
- id: seed
  label: Seed
  dtype: int
  default: '0'
  hide: part
- id: vector_output
  label: Output ports
  dtype: bool
  default: 'False'
  options: ['True', 'False']
  option_labels: [One vector, One per antenna]
  hide: part

inputs:
- label: in
  dtype: complex
  multiplicity: ${ users }

outputs:
- label: out
  dtype: complex
  vlen: ${ antennas if vector_output else 1 }
  multiplicity: ${ 1 if vector_output else antennas }

asserts:
- ${ antennas >= 1 }
- ${ users >= 1 }
- ${ -100 <= snr_db <= 200 }
- ${ alpha >= 0 }
- ${ abs(frequency_offset) <= 0.5 }
- ${ overflow_period >= 0 }
- ${ paths >= 1 }
- ${ taps >= 1 }
- ${ seed >= 0 }

templates:
  imports: from gnuradio import gpsbl
  make: |-
    gpsbl.simulated_radio(
        antennas=${antennas},
        users=${users},
        snr_db=${snr_db},
        alpha=${alpha},
        frequency_offset=${frequency_offset},
        uncalibrated=${uncalibrated},
        reference=${reference},
        overflow_period=${overflow_period},
        paths=${paths},
        taps=${taps},
        seed=${seed},
        vector_output=${vector_output})
  callbacks:
  - set_snr_db(${snr_db})
  - set_alpha(${alpha})
  - set_frequency_offset(${frequency_offset})
  - set_reference(${reference})

documentation: |-
  Stands where a radio sink, the air and a radio source would: a fixed multipath channel to a linear array, cubic amplifiers, noise, a late start, a frequency offset and overflows.

  Input:
      in: each user's stream, from a Transmitter of amplitude 1.

  Output:
      out: each antenna's stream, with an rx_time tag at the start and after each overflow.

  Parameters:
      Antennas (M), Users (K): the number of streams.
      SNR (dB): one user's power over the noise, per antenna.
      Alpha: the amplifiers' strength; 0 is linear.
      Frequency offset: in cycles a sample.
      Uncalibrated: gives each antenna a random phase, and a gain with a spread of 1 dB.
      Reference: feeds all antennas equally from the first input, as a splitter does for a calibration.
      Overflow period: loses 137 samples after every so many; 0 never does.
      Paths (L), Taps: the channel's paths in each delay tap, and its taps.
      Seed: draws the gains, the channel and the noise. Keep it between calibrating and receiving.
      Output ports: one per antenna, or one vector.

file_format: 1
