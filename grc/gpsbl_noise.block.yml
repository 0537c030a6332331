id: gpsbl_noise
label: Receiver Noise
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
- id: snr_db
  label: SNR (dB)
  dtype: real
  default: '12'
- id: users
  label: Users (K)
  dtype: int
  default: '5'
- id: seed
  label: Seed
  dtype: int
  default: '0'
  hide: part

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
- ${ -100 <= snr_db <= 200 }
- ${ users >= 1 }
- ${ seed >= 0 }

templates:
  imports: from gnuradio import gpsbl
  make: |-
    gpsbl.noise(
        antennas=${antennas},
        frame_length=${frame_length},
        snr_db=${snr_db},
        users=${users},
        seed=${seed})
  callbacks:
  - set_snr_db(${snr_db})

documentation: |-
  Adds white Gaussian noise of variance 1 / (K SNR). Put it after the LNA, or one on each side.

  Input:
      in: one (M, N) frame an item.

  Output:
      out: the frame with noise.

  Parameters:
      Antennas (M), Frame length (N): the sizes.
      SNR (dB): one user's power over the noise, at one antenna.
      Users (K): how many share the input's unit power.
      Seed: give each noise block in a flowgraph its own.

file_format: 1
