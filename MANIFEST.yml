title: gr-gpsbl
version: 0.3.0
brief: Massive MIMO channel estimation behind nonlinear hardware
tags:
  - sdr
  - mimo
  - channel estimation
  - sparse Bayesian learning
  - Gaussian processes
author:
  - The gr-gpsbl contributors
copyright_owner:
  - The gr-gpsbl contributors
license: GPL-3.0-or-later
gr_supported_version:
  - "3.10"
description: >-
  Estimates the channels of a multi-antenna receiver from its users' pilots, on one carrier or on
  OFDM. It learns and removes amplifier compression and other faults of cheap hardware, predicts
  the channels of moving users, and decodes 5G NR's uplink. It has blocks for simulation, frame
  synchronisation, calibration, detection and precoding, a NumPy library and a command.
