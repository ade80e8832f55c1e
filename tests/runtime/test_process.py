"""What the command changes in its own process."""

import subprocess
import sys


def python(code):
    return subprocess.run([sys.executable, "-c", code], check=True, capture_output=True, text=True).stdout.split()


def test_parts_of_numpy_that_were_put_off_still_work():
    code = """
import sys
from gtfhsr.runtime.process import importing, own_process
with own_process(), importing():
    import numpy, scipy.linalg
print("numpy.f2py.f2py2e" in sys.modules, numpy.testing.assert_equal(1, 1))
from numpy.f2py import get_include
print(callable(get_include))
"""
    assert python(code) == ["False", "None", "True"]
