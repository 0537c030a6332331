id: gpsbl_spectrum_view
label: Angular Spectrum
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
  hide: ${ 'none' if grid is None else 'all' }
- id: grid
  label: OFDM grid
  dtype: raw
  default: None
  options:
  - None
  - gpsbl.sounding_grid(users=4, subcarriers=288)
  - gpsbl.nr_srs(resource_blocks=24, ports=2)
  - gpsbl.wifi_ltf(users=1)
  - gpsbl.load_grid("grid.json")
  option_labels: [No OFDM, Own numbers, 5G NR SRS, Wi-Fi training field, File grid.json]
  hide: ${ 'part' if grid is None else 'none' }
- id: taps
  label: Taps
  dtype: int
  default: '1'
  hide: ${ 'none' if taps > 1 else 'part' }
- id: array
  label: Array
  dtype: raw
  default: '"ula"'
  options: ['"ula"', '(8, 8)', '(8, 16)', '"circle:5:0.4"', '"rectangle:8x8:dual"']
  option_labels: [Linear, Planar 8 x 8, Planar 8 x 16, Circle of 5, Dual-polarised 8 x 8]
  hide: ${ 'part' if str(array) == 'ula' else 'none' }
- id: user
  label: User shown
  dtype: int
  default: '0'
- id: points
  label: Points
  dtype: int
  default: '512'
- id: taper
  label: Taper
  dtype: bool
  default: 'True'
  options: ['True', 'False']
  option_labels: [Hann, None]
  hide: part
- id: degrees
  label: Axis
  dtype: bool
  default: 'False'
  options: ['False', 'True']
  option_labels: [Cosine, Degrees]

inputs:
- label: channel
  dtype: complex
  vlen: ${ antennas * (users * taps if grid is None else grid.users * len(grid.subcarriers)) }

outputs:
- label: dB
  dtype: float
  vlen: ${ points }

asserts:
- ${ grid is None or hasattr(grid, 'fft_size') and taps == 1 }
- ${ antennas >= 1 }
- ${ taps >= 1 }
- ${ (array == 'ula' or ':' in array or '.' in array if isinstance(array, str) else array.antennas == antennas if hasattr(array, 'positions') else array[0] * array[1] == antennas) }
- ${ str(array).split(':')[0] not in ('line', 'rectangle', 'circle') or __import__('gpsbl').AntennaArray.parse(array).antennas == antennas }
- ${ 0 <= user < (users if grid is None else grid.users) }
- ${ points >= (antennas if array == 'ula' else array[1] if isinstance(array, (tuple, list)) else 1) }

templates:
  imports: from gnuradio import gpsbl
  make: |-
    gpsbl.spectrum_view(
        antennas=${antennas},
        users=${users},
        taps=${taps},
        grid=${grid},
        array=${array},
        user=${user},
        points=${points},
        taper=${taper},
        degrees=${degrees})
  callbacks:
  - set_user(${user})

documentation: |-
  One user's power against the cosine of the angle from the array's axis. In a QT GUI Vector Sink, set the x axis to start at -1 with a step of 2 / points. Any array but a line or rectangle at half a wavelength gets the azimuth on the horizon instead, with no taper: start at -180 with a step of 360 / points.

  Input:
      channel: an estimate, or the truth.

  Output:
      dB: the spectrum. A single path of unit gain peaks at 0 dB.

  Parameters:
      Antennas (M), Users (K), Taps: the size of a channel. The taps' powers are summed.
      Array: "ula" or (rows, cols); "line:8:0.6", "rectangle:4x8:0.5:dual" or "circle:5:0.4" with lengths in wavelengths, or a CSV file of positions in quotes. The spectra of a planar array's rows are averaged.
      User shown: counted from 0.
      Points: the output's length, at least the antennas in a row.
      Axis: with Degrees, an array that cannot tell ahead from behind starts at -90 with a step of 180 / points, and any other at -180 with a step of 360 / points.
      Taper: Hann lowers the side lobes and doubles a peak's width.
      OFDM grid: the estimator's, for channels (M, K, F). It then tells the users, and the subcarriers' powers are averaged.

file_format: 1
