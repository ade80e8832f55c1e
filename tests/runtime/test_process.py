"""What the command changes in its own process, and the library in nobody's."""

import platform
import subprocess
import sys

import pytest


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


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc is told to keep memory")
def test_only_the_command_prepares_memory():
    code = """
import numpy, psutil
from gtfhsr.runtime.process import own_process, preparing_memory
def growth():
    before = psutil.Process().memory_info().rss
    with preparing_memory(64 << 20):
        pass
    return round((psutil.Process().memory_info().rss - before) / (64 << 20))
print(growth())
with own_process():
    print(growth(), growth())
"""
    assert python(code) == ["0", "1", "0"]
