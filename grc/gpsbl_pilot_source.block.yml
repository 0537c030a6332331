id: gpsbl_pilot_source
label: ZC Pilot Source
flags: [python, throttle]

parameters:
- id: users
  label: Users (K)
  dtype: int
  default: '5'
- id: pilot_length
  label: Pilot length (N)
  dtype: int
  default: '19'
- id: root
  label: Root
  dtype: int
  default: '1'
  hide: part
- id: shifts
  label: Shifts
  dtype: enum
  default: consecutive
  options: [consecutive, sidon, spaced, list]
  option_labels: [Consecutive, Sidon set, Evenly spaced, List]
- id: shift_list
  label: Shift list
  dtype: int_vector
  default: '[0, 1, 3, 7, 12]'
  hide: ${ 'none' if shifts == 'list' else 'all' }
- id: frames
  label: Frames
  dtype: int
  default: '0'
  hide: ${ 'none' if frames else 'part' }
- id: frame_rate
  label: Frame rate
  dtype: real
  default: '0'
  hide: ${ 'none' if frame_rate else 'part' }

outputs:
- label: pilots
  dtype: complex
  vlen: ${ users * pilot_length }

asserts:
- ${ users >= 1 }
- ${ pilot_length >= users }
- ${ root >= 1 and __import__('math').gcd(root, pilot_length) == 1 }
- ${ shifts != 'list' or len(set(shift_list)) == len(shift_list) == users }
- ${ shifts != 'list' or 0 <= min(shift_list) <= max(shift_list) < pilot_length }
- ${ frames >= 0 }
- ${ frame_rate >= 0 }

templates:
  imports: from gnuradio import gpsbl
  make: |-
    gpsbl.pilot_source(
        users=${users},
        pilot_length=${pilot_length},
        root=${root},
        shifts=${ shift_list if shifts == 'list' else repr(str(shifts)) },
        frames=${frames},
        frame_rate=${frame_rate})
  callbacks:
  - set_frame_rate(${frame_rate})

documentation: |-
  Sends the users' orthogonal Zadoff-Chu pilots, once a frame. Together they have unit power.

  The Channel Estimator needs the same matrix: gpsbl.zadoff_chu(users, length, root, shifts).

  Output:
      pilots: one (K, N) matrix an item.

  Parameters:
      Users (K): single-antenna users.
      Pilot length (N): samples a frame, at least K.
      Root: of the sequence; it must share no factor with N.
      Shifts: each user's cyclic shift. Consecutive is 0 to K-1. A Sidon set keeps the amplifier's third-order products off the shifts in use, which helps every estimator. Evenly spaced leaves room for delay taps.
      Shift list: one shift per user, all different.
      Frames: how many to send before the flowgraph ends; 0 never ends.
      Frame rate: the most frames a second; 0 is no limit. Use it in place of a Throttle, which lets frames through hundreds at a time.

file_format: 1
