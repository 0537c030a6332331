"""`gpsbl compile` leaves no kernel for a later run to wait for."""

import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = """
import gc
from numba.core.dispatcher import Dispatcher
import every_kernel
from gpsbl.cli.compile import command

def loaded():
    return {one.py_func for one in gc.get_objects() if type(one) in kinds and one.signatures}

kinds = Dispatcher.__subclasses__()
command.main([], standalone_mode=False)
ahead = loaded()
for job in every_kernel.JOBS:
    job()
assert ahead
print(*sorted(f"{kernel.__module__}.{kernel.__name__}" for kernel in loaded() - ahead))
"""


@pytest.mark.timeout(900)  # Without `./run setup`, this test compiles them all.
def test_no_kernel_is_first_loaded_after_it():
    jobs = Path(__file__).parents[1] / "estimators"
    done = subprocess.run([sys.executable, "-c", SCRIPT], cwd=jobs, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert not done.stdout.split()
