"""The parts of `gpsbl bench`. docs/performance.md says what each one measures."""
