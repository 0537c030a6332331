"""`python -m gpsbl` is the `gpsbl` command."""

from gpsbl.cli import main

if __name__ == "__main__":
    main(prog_name="gpsbl")
