id: gpsbl_recording_source
label: Recording Source
flags: [python]

parameters:
- id: path
  label: File
  dtype: file_open
- id: antennas
  label: Antennas (M)
  dtype: int
  default: '128'
- id: mode
  label: Items
  dtype: enum
  default: search
  options: [search, fixed, stream]
  option_labels: [Frames found by their pilots, Frames at fixed places, Plain stream]
- id: pilots
  label: Pilots
  dtype: raw
  default: gpsbl.zadoff_chu(5, 19)
  hide: ${ 'none' if mode == 'search' and grid is None else 'all' }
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
  hide: ${ 'all' if mode != 'search' else 'part' if grid is None else 'none' }
- id: taps
  label: Taps
  dtype: int
  default: '1'
  hide: ${ 'part' if mode == 'search' else 'all' }
- id: max_offset
  label: Max frequency offset
  dtype: raw
  default: None
  hide: ${ 'part' if mode == 'search' else 'all' }
- id: frame_length
  label: Frame length (N)
  dtype: int
  default: '19'
  hide: ${ 'none' if mode == 'fixed' else 'all' }
- id: offset
  label: Offset
  dtype: int
  default: '0'
  hide: ${ 'all' if mode == 'search' else 'none' if offset else 'part' }
- id: period
  label: Period
  dtype: int
  default: '0'
  hide: ${ 'all' if mode != 'fixed' else 'none' if period else 'part' }
- id: frames
  label: Stop after
  dtype: int
  default: '0'
  hide: ${ 'none' if frames else 'part' }
- id: repeat
  label: Repeat
  dtype: bool
  default: 'False'
  options: ['False', 'True']
  option_labels: ['No', 'Yes']
- id: datatype
  label: Raw datatype
  dtype: enum
  default: auto
  options: [auto, cf32_le, ci16_le, ci8, cu8, cf64_le, ci32_le, cf32_be, ci16_be]
  hide: part
- id: verify
  label: Verify
  dtype: enum
  default: None
  options: [None, 'True', 'False']
  option_labels: [Up to 1 GiB, Always, Never]
  hide: part
- id: axes
  label: Array axes
  dtype: string
  default: ''
  hide: part
- id: samples_per_symbol
  label: Samples a symbol
  dtype: raw
  default: None
  hide: ${ 'all' if mode != 'search' or grid is not None else 'part' if samples_per_symbol is None else 'none' }
- id: roll_off
  label: Roll-off
  dtype: raw
  default: None
  hide: ${ 'part' if mode == 'search' and grid is None else 'all' }
- id: max_lag
  label: Max lag
  dtype: raw
  default: None
  hide: ${ 'part' if mode == 'search' else 'all' }

outputs:
- label: y
  dtype: complex
  vlen: ${ antennas * ((len(pilots[0]) if grid is None else grid.pilots[0].size) if mode == 'search' else frame_length if mode == 'fixed' else 1) }

asserts:
- ${ grid is None or hasattr(grid, 'fft_size') and taps == 1 }
- ${ len(path) > 0 }
- ${ antennas >= 1 }
- ${ mode != 'search' or 1 <= len(pilots) * taps < len(pilots[0]) }
- ${ max_offset is None or 0 <= max_offset <= 0.5 }
- ${ samples_per_symbol is None or 1 <= samples_per_symbol <= 8 }
- ${ roll_off is None or 0.2 <= roll_off <= 1 }
- ${ max_lag is None or 0 <= max_lag <= 1000000 }
- ${ frame_length >= 1 }
- ${ offset >= 0 }
- ${ mode != 'fixed' or period == 0 or period >= frame_length }
- ${ frames >= 0 }
- ${ not axes or 'samples' in axes.lower() }

templates:
  imports: from gnuradio import gpsbl
  make: |-
    gpsbl.recording_source(
        ${path},
    % if mode == 'search':
        pilots=${ pilots if grid() is None else grid },
        taps=${taps},
        max_offset=${max_offset},
        max_lag=${max_lag},
    % if grid() is None:
        samples_per_symbol=${samples_per_symbol},
        roll_off=${roll_off},
    % endif
    % elif mode == 'fixed':
        frame_length=${frame_length},
        offset=${offset},
        period=${period} or None,
    % else:
        frame_length=1,
        offset=${offset},
    % endif
        frames=${frames},
        repeat=${repeat},
        antennas=${antennas},
        datatype=${ None if datatype == 'auto' else repr(str(datatype)) },
        verify=${verify},
        axes=${axes} or None)

documentation: |-
  Plays a recording of an array from disk, in constant memory, as fast as the flowgraph takes it.

  It reads SigMF (one multi-channel recording, a collection or an archive, in any complex datatype), File Meta Sink output, I/Q WAV, raw File Sink output, .npy, .npz and .mat. Integer samples, but for those in arrays, are scaled to +-1.

  SigMF's spatial extension sets the order of the antennas. For its positions, give the estimator the array gpsbl.open_recording('file.sigmf-meta').array.

  Output:
      y: one (M, N) frame an item, with the tag frame_start. Frames that were found also have the other tags of Frame Sync. A plain stream has one sample of all antennas an item, and an rx_time tag wherever time jumps.

  Parameters:
      File: the recording. For one raw file per antenna, type a folder or a pattern such as ant*.dat; ant2 comes before ant10.
      Antennas (M): the channels in the recording. A single raw file interleaves this many.
      Items: what an item is. A plain stream suits the vector input of Frame Sync.
      Pilots: the (K, N) matrix to search for, such as gpsbl.zadoff_chu(5, 19) or gpsbl.load_pilots('pilots.npy').
      OFDM grid: to search for in place of the pilots. Items are then (M, S, F), after the FFT.
      Taps: delay taps per user, as in the estimator.
      Max frequency offset: the largest to search and correct, in cycles a symbol, or a sample on OFDM. None is 1/(2N), or 3.5 subcarriers on OFDM, and 0 corrects none.
      Frame length (N): samples a frame.
      Offset: the sample at which the first item starts.
      Period: samples from one frame's start to the next; 0 is the frame length.
      Stop after: this many items; 0 plays them all.
      Repeat: start over at the end of the recording.
      Raw datatype: for raw files only. Auto goes by the suffix, such as .cs16, and is otherwise cf32_le, as File Sink writes.
      Verify: check SigMF data against its checksum and annotations before playing it. Never also joins antennas whose metadata gives them different times or carriers.
      Array axes: for a .npy, .npz or .mat file whose shape leaves a doubt, such as samples,antennas,frames.
      Samples a symbol, Roll-off: the Transmitter's. From 2 on, the pulses are timed and frames come out at one sample a symbol. None is what the recording states, or 1 and 0.35.
      Max lag: channels that are up to so many samples apart are named and put in step; 0 turns that off. None is what the recording states, or 10000.

file_format: 1
