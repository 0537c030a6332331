'[GP-SBL]':
- Simulation:
  - gpsbl_pilot_source
- Files:
  - gpsbl_recording_source
  - gpsbl_recording_sink
  - gpsbl_estimate_sink
