"""The calls that Windows lacks are taken away, in a real process. That is no test on Windows itself."""

import subprocess
import sys

import numpy as np

import gtfhsr

from synthetic import box_pair, scene

WITHOUT_POSIX = """
import os, signal, sys

# These look at the system's name, and do without the calls on Windows.
import numba, psutil, scipy.linalg, threadpoolctl, subprocess, concurrent.futures.thread
numba.get_num_threads()

for name in '''register_at_fork fork getuid geteuid sysconf sched_getaffinity pread pwrite preadv pwritev fdatasync
        statvfs posix_fallocate posix_fadvise fchmod lockf O_DIRECT O_DIRECTORY O_NOFOLLOW'''.split():
    delattr(os, name)
del signal.SIGHUP, signal.SIGKILL
sys.modules["fcntl"] = sys.modules["resource"] = None

from gtfhsr.cli import main
sys.exit(main(["info"]) or main(["batch", "list.csv"]))
"""


def test_a_batch_runs_without_posix_calls(tmp_path):
    pair = tmp_path / "hsi.npy", tmp_path / "msi.npy"
    for path, image in zip(pair, box_pair(scene(64, 48))):
        np.save(path, image)
    (tmp_path / "list.csv").write_text("hsi,msi,output\nhsi.npy,msi.npy,a.hdr\n")
    done = subprocess.run([sys.executable, "-c", WITHOUT_POSIX], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0 and "a guess" not in done.stdout, done.stderr
    gtfhsr.fuse_files(*pair, tmp_path / "b.npy")
    np.testing.assert_array_equal(gtfhsr.read(tmp_path / "a.hdr"), np.load(tmp_path / "b.npy"))
