id: gpsbl_channel_estimator
label: Channel Estimator
flags: [python]

parameters:
- id: pilots
  label: Pilots
  dtype: raw
  default: gpsbl.zadoff_chu(5, 19)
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
- id: bins
  label: Input bins
  dtype: enum
  default: used
  options: [used, fft, shifted]
  option_labels: [Used subcarriers, Whole FFT without shift, Whole FFT with shift]
  hide: ${ 'all' if grid is None else 'none' }
- id: antennas
  label: Antennas (M)
  dtype: int
  default: '128'
- id: method
  label: Method
  dtype: string
  default: '"gridless"'
  options: ['"gridless"', '"nl-e-sbl"', '"nl-m-e-sbl"', '"e-sbl"', '"m-e-sbl"', '"ls"', '"lmmse"',
    '"blmmse"', '"nml"']
  option_labels: [Gridless, NL-E-SBL, NL-M-E-SBL, E-SBL, M-E-SBL, Least squares, LMMSE,
    Bussgang LMMSE, Near-ML (1 bit)]
- id: noise_var
  label: Noise variance
  dtype: raw
  default: None
  hide: ${ 'part' if noise_var is None else 'none' }
- id: track
  label: Track
  dtype: bool
  default: 'False'
  options: ['True', 'False']
  option_labels: ['Yes', 'No']
  hide: ${ 'none' if method == 'gridless' else 'all' }
- id: ahead
  label: Predict ahead
  dtype: raw
  default: None
  hide: ${ 'all' if not track else 'part' if ahead is None else 'none' }
- id: smooth
  label: Smooth
  dtype: raw
  default: None
  options: [None, 'True', 'False']
  option_labels: [On OFDM, 'Yes', 'No']
  hide: ${ 'part' if method == 'gridless' else 'all' }
- id: workers
  label: Workers
  dtype: int
  default: '1'
  hide: ${ 'all' if track and method == 'gridless' else 'none' if workers > 1 else 'part' }
- id: cov_model
  label: Covariance
  dtype: enum
  default: multipath
  options: [multipath, rayleigh, file, matrix]
  option_labels: [Multipath model, Rayleigh model, From a channel file, Matrix]
  hide: ${ 'none' if method.endswith('lmmse') else 'all' }
- id: cov_file
  label: Channel file
  dtype: file_open
  default: ''
  hide: ${ 'none' if method.endswith('lmmse') and cov_model == 'file' else 'all' }
- id: channel_cov
  label: Covariance matrix
  dtype: raw
  default: None
  hide: ${ 'none' if method.endswith('lmmse') and cov_model == 'matrix' else 'all' }
- id: delay_profile
  label: Delay profile
  dtype: raw
  default: None
  hide: ${ 'none' if method == 'lmmse' and grid is not None else 'all' }
- id: cubic
  label: Cubic coefficient
  dtype: real
  default: (1/3) / 10**0.7
  hide: ${ 'none' if method == 'blmmse' and adc_bits != 1 else 'all' }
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
- id: combiner
  label: Combiner (Q)
  dtype: raw
  default: None
  hide: ${ 'part' if combiner is None else 'none' }
- id: adc_bits
  label: ADC bits
  dtype: raw
  default: None
  options: [None, '1', '2', '3', '4', '5', '6', '7', '8']
  option_labels: [Ideal, '1', '2', '3', '4', '5', '6', '7', '8']
  hide: ${ 'part' if adc_bits is None else 'none' }
- id: adc_step
  label: ADC step
  dtype: raw
  default: None
  hide: ${ 'part' if method == 'gridless' and adc_bits not in (None, 1) else 'all' }
- id: paths
  label: Find paths
  dtype: bool
  default: 'False'
  options: ['True', 'False']
  option_labels: ['Yes', 'No']
  hide: ${ 'none' if paths and method == 'gridless' else 'part' if method == 'gridless' else 'all' }
- id: self_calibrate
  label: Self-calibrate
  dtype: bool
  default: 'True'
  options: ['True', 'False']
  option_labels: ['Yes', 'No']
  category: Calibration
  hide: ${ 'all' if method != 'gridless' else 'part' if self_calibrate else 'none' }
- id: gains
  label: Starting gains
  dtype: raw
  default: None
  category: Calibration
  hide: ${ 'all' if method != 'gridless' else 'part' if gains is None else 'none' }
- id: save_gains
  label: Save gains to
  dtype: file_save
  default: ''
  category: Calibration
  hide: ${ 'none' if save_gains else 'part' if method == 'gridless' else 'all' }
- id: overwrite
  label: Overwrite
  dtype: bool
  default: 'False'
  options: ['True', 'False']
  option_labels: ['Yes', 'No']
  category: Calibration
  hide: ${ 'part' if save_gains else 'all' }
- id: solver
  label: Solver
  dtype: enum
  default: fast
  options: [fast, dense]
  option_labels: [Fast, Dense]
  category: Tuning
  hide: ${ 'part' if method.endswith('sbl') else 'all' }
- id: max_iterations
  label: Max iterations
  dtype: raw
  default: None
  category: Tuning
  hide: ${ 'part' if method.endswith('sbl') or method in ('gridless', 'nml') else 'all' }
- id: round_limit
  label: Round limit
  dtype: raw
  default: None
  category: Tuning
  hide: ${ 'part' if method == 'gridless' else 'all' }
- id: roll_off
  label: Roll-off
  dtype: raw
  default: None
  category: Tuning
  hide: ${ 'part' if method == 'gridless' else 'all' }
- id: tolerance
  label: Tolerance
  dtype: raw
  default: None
  category: Tuning
  hide: ${ 'part' if method.endswith('sbl') or method == 'nml' else 'all' }
- id: cg_steps
  label: CG steps
  dtype: raw
  default: None
  category: Tuning
  hide: ${ 'part' if method.endswith('sbl') and solver == 'fast' else 'all' }
- id: start_threshold
  label: Start threshold
  dtype: raw
  default: None
  category: Tuning
  hide: ${ 'part' if method.endswith('sbl') else 'all' }
- id: nu
  label: Nu
  dtype: raw
  default: None
  category: Tuning
  hide: ${ 'part' if method.endswith('sbl') else 'all' }
- id: gamma
  label: Gamma
  dtype: raw
  default: None
  category: Tuning
  hide: ${ 'part' if method.endswith('sbl') else 'all' }
- id: beta
  label: Beta
  dtype: raw
  default: None
  category: Tuning
  hide: ${ 'part' if method.endswith('sbl') else 'all' }
- id: pseudo_inputs
  label: Pseudo-inputs
  dtype: raw
  default: None
  category: Tuning
  hide: ${ 'part' if method.startswith('nl-') else 'all' }
- id: extent
  label: Extent
  dtype: raw
  default: None
  category: Tuning
  hide: ${ 'part' if method.startswith('nl-') else 'all' }
- id: signal_var
  label: Kernel variance
  dtype: raw
  default: None
  category: Tuning
  hide: ${ 'part' if method.startswith('nl-') else 'all' }
- id: inverse_length
  label: Inverse length
  dtype: raw
  default: None
  category: Tuning
  hide: ${ 'part' if method.startswith('nl-') else 'all' }

inputs:
- label: in
  dtype: complex
  vlen: ${ (antennas if combiner is None else len(combiner[0])) * (len(pilots[0]) if grid is None else grid.symbols * (len(grid.subcarriers) if bins == 'used' else grid.fft_size)) }

outputs:
- label: channel
  dtype: complex
  vlen: ${ antennas * (len(pilots) * taps if grid is None else grid.users * len(grid.subcarriers)) }
- label: curve
  dtype: complex
  vlen: 128
  optional: true
- id: estimates
  domain: message
  optional: true

asserts:
- ${ smooth in (None, False) or smooth is True and track }
- ${ ahead is None or ahead >= 0 }
- ${ grid is None or hasattr(grid, 'fft_size') and taps == 1 }
- ${ grid is None or method in ('gridless', 'ls', 'lmmse') }
- ${ grid is None or combiner is None and adc_bits is None }
- ${ grid is None or bins == 'used' or grid.subcarriers[0] % 1 == 0 }
- ${ delay_profile is None or len(delay_profile) >= 1 }
- ${ round_limit is None or round_limit >= 1 }
- ${ roll_off is None or 0.2 <= roll_off <= 1 }
- ${ 1 <= len(pilots) * taps <= len(pilots[0]) }
- ${ antennas >= 1 }
- ${ method in ('gridless', 'nl-e-sbl', 'nl-m-e-sbl', 'e-sbl', 'm-e-sbl', 'ls', 'lmmse', 'blmmse', 'nml') }
- ${ method != 'nml' or adc_bits == 1 }
- ${ noise_var is None or noise_var > 0 }
- ${ 1 <= workers <= 64 }
- ${ not method.endswith('lmmse') or cov_model != 'file' or cov_file != '' }
- ${ not method.endswith('lmmse') or cov_model != 'matrix' or len(channel_cov) == antennas }
- ${ abs(cubic) < float('inf') }
- ${ (array == 'ula' or ':' in array or '.' in array if isinstance(array, str) else array.antennas == antennas if hasattr(array, 'positions') else len(array) == antennas or array[0] * array[1] == antennas) }
- ${ str(array).split(':')[0] not in ('line', 'rectangle', 'circle') or __import__('gpsbl').AntennaArray.parse(array).antennas == antennas }
- ${ gains is None or isinstance(gains, str) or len(getattr(gains, 'gains', gains)) == antennas }
- ${ not save_gains or save_gains.lower().endswith('.csv') }
- ${ combiner is None or len(combiner[0]) <= len(combiner) == antennas }
- ${ adc_bits is None or 1 <= adc_bits <= 8 }
- ${ adc_step is None or adc_step > 0 }
- ${ max_iterations is None or max_iterations >= 1 }
- ${ tolerance is None or tolerance >= 0 }
- ${ cg_steps is None or cg_steps >= 1 }
- ${ start_threshold is None or start_threshold >= 0 }
- ${ nu is None or nu > 0 }
- ${ gamma is None or gamma > 0 }
- ${ beta is None or beta > 0 }
- ${ pseudo_inputs in (None, 'all') or pseudo_inputs >= 1 }
- ${ extent is None or extent > 0 }
- ${ signal_var is None or signal_var > 0 }
- ${ inverse_length is None or inverse_length > 0 }

templates:
  imports: from gnuradio import gpsbl
  # Hidden options are passed too, since a variable may change the method while running.
  make: |-
    gpsbl.channel_estimator(
    % if grid() is None:
        pilots=${pilots},
    % else:
        pilots=${grid},
        bins='${bins}',
        delay_profile=${delay_profile},
    % endif
        antennas=${antennas},
        method=${method},
        noise_var=${noise_var},
        track=${track},
        ahead=${ ahead if track() else None },
        smooth=${smooth},
        taps=${taps},
        array=${array},
        solver='${solver}',
        channel_cov=${ cov_file if cov_model == 'file' else channel_cov if cov_model == 'matrix' else repr(str(cov_model)) },
        cubic=${cubic},
        paths=${paths},
        self_calibrate=${self_calibrate},
        save_gains=${save_gains},
        overwrite=${overwrite},
    % for name in 'gains combiner adc_bits adc_step max_iterations round_limit roll_off tolerance cg_steps start_threshold nu gamma beta pseudo_inputs extent signal_var inverse_length'.split():
    % if context[name] not in ('None', ''):
        ${name}=${context[name]},
    % endif
    % endfor
        workers=${workers})
  callbacks:
  - set_method(${method})
  - set_ahead(${ ahead if track() else None })
  - set_noise_var(${noise_var})
  - set_cubic(${cubic})

documentation: |-
  Estimates the channel H, and the amplifier curve g, from each pilot frame y = g(H pilots) + noise.

  Input:
      in: one (M, N) frame an item; (RF chains, N) with a combiner. On OFDM it is (M, S, F) or (M, S, FFT size), for S pilot symbols. Any scale will do. A tag clipped, as from Frame Sync, tells each antenna's share of raw values on the converter's rails.

  Output:
      channel: (M, K), (M, K, taps) or, on OFDM, (M, K, F), with the input's tags and method, noise_var, error_var (one per user), iterations, converged, residual_db, fitted and sparse. Gridless adds its report on the radio: compression_db, antenna_noise_var and more, and a tag for each fault that it finds, such as dc or health; NaN stands for not examined. On OFDM, delay and delay_spread give each user's in samples. The tag warnings puts them in words. A frame of NaN, Inf or only zeros gives zeros and the tag invalid.
      curve (optional): the learned g, for a Curve View, the detector or the Estimate Sink.
      estimates (optional): the channel and its tags as a PDU.

  Parameters:
      Pilots: a (K, N) matrix of full row rank, such as gpsbl.zadoff_chu(5, 19, shifts="sidon") or gpsbl.load_pilots("pilots.npy").
      OFDM grid: in place of the pilots. It takes Gridless, Least squares and LMMSE, and no taps, combiner or ADC bits.
      Input bins: the grid's own subcarriers, as from the Recording Source, or all that the stock FFT block puts out, with its Shift off or on. Give that block no window, and join the antennas with Streams to Vector.
      Antennas (M): the array's size.
      Method: Gridless needs no tuning. The SBL methods are the paper's, and the rest are baselines. Type a variable's name to change it while running.
      Noise variance: of one complex sample. None learns it.
      Track: carries the amplifier and the noise level from frame to frame, and learns each antenna's own curve.
      Predict ahead: with Track, the channel is the one predicted for so many frames later, with its own error_var and the tag ahead. None and 0 give the frame's own. It can be changed while running.
      Smooth: with Track, earlier frames improve slow users' estimates. None does so on OFDM only, since on one carrier it takes several times as long as the frame.
      Workers: above 1, that many processes share the frames. The order is kept.
      Covariance: what the LMMSE methods assume of a user's channel: that of a MIMO Channel model, of the rows of a Channel file, or an M x M Covariance matrix. All but the last are for channels of unit power.
      Delay profile: what LMMSE assumes on OFDM: the powers at the delays 0, 1, 2 and so on, or (delays in samples, powers). None is even over the prefix.
      Cubic coefficient: the a in g(z) = z - a |z|^2 z that Bussgang LMMSE assumes; the LNA's alpha over its back-off.
      Taps: delay taps per user. K times taps must not exceed N.
      Array: "ula" or (rows, cols); "line:8:0.6", "rectangle:4x8:0.5:dual" or "circle:5:0.4" with lengths in wavelengths, or a CSV file of positions in quotes; or an M x M transform in which the channel is sparse.
      Combiner (Q): that of the Analog Combiner; None for a fully digital array.
      ADC bits, ADC step: those of the ADC.
      Find paths: adds each user's directions and gains, with standard errors, as the tags path_azimuth, path_azimuth_std, path_gain, on OFDM path_delay, and more. Each has a row for each user, strongest path first. It takes several milliseconds a frame.

  On the Calibration tab:
      Self-calibrate: learns each chain's gain and phase from the users' paths, best with Track, and adds the tags gains, gain_std and, for swapped cables, wiring. The users must move. A common factor and a phase ramp stay open, so directions become relative: for true bearings, choose No and give Starting gains.
      Starting gains: a calibration file in quotes, or M complex gains. The channel includes them, so do not also apply them upstream.
      Save gains to: a .csv calibration file, written when the flowgraph stops if any gains were learned.
      Overwrite: whether it may replace an existing file.

  On the Tuning tab, None is the method's default:
      Solver: Dense is the paper's formulas as written, and far slower.
      Max iterations, Tolerance: when to stop.
      Round limit: the most rounds that Gridless spends on one frame, from all its starts. A frame that is cut short gets a warning. None sets no limit.
      Roll-off: that of Frame Sync, if it takes 2 or more samples a symbol. Gridless then takes the amplifiers to act on the pulses' waveform. None if there are no shaped pulses.
      CG steps: conjugate-gradient steps in each step of the fast solver.
      Start threshold: the least-squares entries that the start keeps.
      Nu, Gamma, Beta: the sparse prior.
      Pseudo-inputs, Extent: how many points carry the GP ("all" for the full GP), and over what square.
      Kernel variance, Inverse length: the GP's kernel.

file_format: 1
