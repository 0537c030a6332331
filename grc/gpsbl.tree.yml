'[GP-SBL]':
- Simulation:
  - gpsbl_pilot_source
