"""The flowgraphs and windows behind `gpsbl demo`, `gpsbl dashboard` and `gpsbl bench`.

Each module here but `reception` imports GNU Radio, which the rest of the library does without.
"""
