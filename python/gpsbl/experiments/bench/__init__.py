"""The parts of `gpsbl bench`. benchmarks/speed.md says what each one measures."""
