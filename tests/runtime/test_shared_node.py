"""Numba's traps on clusters, each in a real process."""

import ctypes.util
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numba
import pytest
from threadpoolctl import threadpool_info

import gtfhsr
from gtfhsr.runtime import cache
from gtfhsr.runtime.threads import kernel_threads

from synthetic import box_pair, scene

PRELUDE = """
import numpy as np, gtfhsr
rng = np.random.default_rng(0)
cube, srf = rng.random((32, 32, 6), "f") @ rng.random((6, 20), "f"), np.eye(20)[::5]
pair = gtfhsr.simulate(cube, gtfhsr.psf.agk(4), srf, 4)
def fuse(method="bgs", **options):
    return gtfhsr.fuse(*pair, psf=gtfhsr.psf.agk(4), srf=srf, offset=0, method=method, **options).cube
"""
# The smallest kernel stands for all, so that compiling it again and again stays quick.
ONE_KERNEL = """
import numpy as np
from gtfhsr.kernels.planes.render import floor_bands
pixels = np.array([[0.0, 3.0], [-2.0, -2.0]])
floor_bands(pixels, np.array([1, np.nan]))
assert pixels.tolist() == [[0, 3], [0.25, -2]]
print("loaded" if floor_bands.compiled.stats.cache_hits else "compiled")
"""
_CLEARED = ("GTFHSR_CACHE_DIR", "NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "NUMBA_DISABLE_JIT")
pytestmark = pytest.mark.skipif(numba.config.DISABLE_JIT, reason="these are about compiled code")


def start(code, **environment):
    inherited = {name: value for name, value in os.environ.items() if not (name in _CLEARED and "HOME" in environment)}
    environment = inherited | {name: str(value) for name, value in environment.items()}
    return subprocess.Popen([sys.executable, "-c", code], env=environment, stdout=subprocess.PIPE, text=True)


def finish(process):
    try:
        output = process.communicate(timeout=240)[0]
    finally:
        process.kill()
    assert process.returncode == 0
    return output.strip()


def python(code, **environment):
    return finish(start(code, **environment))


@pytest.mark.parametrize("layer", ["default", "workqueue"])
def test_any_number_of_threads_may_fuse(layer):
    code = """
from concurrent.futures import ThreadPoolExecutor
from threadpoolctl import threadpool_info
blas = lambda: [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]
first, before, inside = fuse(), blas(), set()
look = lambda row: inside.update(blas()) if row.number == 1 else None
with ThreadPoolExecutor(6) as pool:
    cubes = list(pool.map(lambda n: fuse(threads=1 + n % 2, callback=look), range(24)))
print(all(np.allclose(cube, first, atol=1e-4) for cube in cubes), blas() == before, inside)
"""
    assert python(PRELUDE + code, NUMBA_THREADING_LAYER=layer) == "True True {1}"


def test_forked_children_fuse_after_the_parent_has():
    code = """
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
expected = [fuse("bgs"), fuse("guided")]
with ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as pool:
    print(np.allclose(list(pool.map(fuse, ["bgs", "guided"])), expected, atol=1e-4))
"""
    assert python(PRELUDE + code) == "True"


@pytest.mark.skipif(not ctypes.util.find_library("gomp"), reason="needs GNU OpenMP")
@pytest.mark.parametrize("imports", ["import gtfhsr.runtime.threads", ""], ids=["imported before", "imported after"])
def test_a_child_works_after_another_library_used_openmp(imports):
    code = f"""
import ctypes, ctypes.util, os, signal
{imports}
ctypes.CDLL(ctypes.util.find_library("gomp")).GOMP_parallel(ctypes.CDLL(None).getpid, None, 2, 0)
if not os.fork():
    signal.alarm(120)  # ends a child that hangs
    exec({ONE_KERNEL!r})
    os._exit(0)
print(os.wait()[1])
"""
    assert python(code, NUMBA_NUM_THREADS=2, NUMBA_THREADING_LAYER="omp").split()[-1] == "0"


def test_ctrl_c_stops_a_long_solve_within_an_iteration():
    code = """
import signal
signal.signal(signal.SIGINT, signal.default_int_handler)
endless = gtfhsr.PaperSettings(iterations=10**9, tolerance=0)
try:
    fuse("paper", settings=endless, callback=lambda row: print("running", flush=True) if row.number == 1 else None)
except KeyboardInterrupt:
    print("stopped", np.isfinite(fuse()).all())
"""
    process = start(PRELUDE + code)
    assert process.stdout.readline() == "running\n"
    process.send_signal(signal.SIGINT)
    assert finish(process) == "stopped True"


def test_the_budget_holds_inside_and_is_restored_even_after_an_error():
    def state():
        return kernel_threads(), [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]

    def fail(_):
        inside.append(state())
        raise KeyError

    before, inside = state(), []
    with pytest.raises(KeyError):
        gtfhsr.fuse(*box_pair(scene(48, 40)), threads=1, callback=fail)
    assert inside == [(1, [1] * len(before[1]))]
    assert state() == before


@pytest.mark.skipif(len(os.sched_getaffinity(0)) < 2, reason="needs two cores to tell a limit from the machine")
@pytest.mark.parametrize("source", ["SLURM_CPUS_PER_TASK", "OMP_NUM_THREADS", "CPU affinity"])
def test_the_default_budget_is_the_jobs(source):
    pin = "import os; os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])\n" if " " in source else ""
    code = """
from gtfhsr.cli import main
from gtfhsr.runtime.threads import kernel_threads
fuse(callback=lambda row: print(kernel_threads()) or True)
main(["info"])
"""
    output = python(pin + PRELUDE + code, **({} if pin else {source: 1}))
    assert output.startswith("1\n") and f"1 (from {source})" in output


def test_concurrent_jobs_share_a_cache_and_a_damaged_one_is_rebuilt(tmp_path):
    assert {finish(job) for job in [start(ONE_KERNEL, GTFHSR_CACHE_DIR=tmp_path) for _ in range(3)]} >= {"compiled"}
    [file] = tmp_path.glob("floor_bands-*")
    assert python(ONE_KERNEL, GTFHSR_CACHE_DIR=tmp_path) == "loaded"
    file.write_bytes(file.read_bytes()[:-999])
    assert [python(ONE_KERNEL, GTFHSR_CACHE_DIR=tmp_path) for _ in range(2)] == ["compiled", "loaded"]


def test_a_read_only_install_serves_its_users(tmp_path):
    """An audit hook refuses the writes, since permissions would not stop a test that runs as root."""
    install, home, scratch = tmp_path / "install", tmp_path / "home", tmp_path / "scratch"
    shutil.copytree(Path(gtfhsr.__file__).parent, install / "gtfhsr", ignore=shutil.ignore_patterns("__pycache__"))
    scratch.mkdir()

    def user(*locked, **environment):
        guard = f"""
import os, sys
def guard(event, arguments):
    writes = event == "os.mkdir" or (event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR))
    if writes and arguments[0] != os.devnull and str(arguments[0]).startswith({tuple(map(str, locked))!r}):
        raise PermissionError(arguments[0])
sys.addaudithook(guard)
"""
        return python(guard + ONE_KERNEL, PYTHONPATH=install, HOME=home, TMPDIR=scratch, **environment)

    assert user("/") == "compiled"
    assert not list(tmp_path.rglob("*.kernel"))
    assert [user(install, home), user(install, home)] == ["compiled", "loaded"]
    [private] = scratch.iterdir()
    assert private.stat().st_mode & 0o777 == 0o700
    private.chmod(0o777)  # now anyone could have put code there
    assert user(install, home) == "compiled"
    assert [user(), user("/")] == ["compiled", "loaded"]  # the administrator, then a user
    assert [user(install, NUMBA_CPU_NAME="generic") for _ in range(2)] == ["compiled", "loaded"]
    assert len(list(home.rglob("floor_bands-*.kernel"))) == 1


def test_warmup_leaves_nothing_to_compile():
    code = """
from gtfhsr.runtime import jit
for dtype in "fd":
    for method in "bgs", "guided", "paper":
        gtfhsr.fuse(pair[0].astype(dtype), np.asfortranarray(pair[1]), method=method)
    gtfhsr.fuse(pair[0].astype(dtype), pair[1][..., 0], settings=gtfhsr.BgsSettings(spectral_rank=1))
compiled = [kernel.compiled for kernel in jit.KERNELS] + [jit._store, jit._fork_join]
print(sum(len(function.stats.cache_misses) for function in compiled))
"""
    subprocess.run([sys.executable, "-m", "gtfhsr", "warmup", "--quiet"], check=True)
    assert python(PRELUDE + code) == "0"
    assert any(cache.writable_folder().glob("stencil-*.kernel"))


def test_the_jit_flags_keep_nan():
    code = """
import numpy as np
from gtfhsr.kernels.circulant import stencil
print(stencil.compiled.targetoptions["fastmath"] & {"nnan", "ninf", "fast"})
import gtfhsr
print(np.isnan(gtfhsr.Degradation([[1]], (2, 2), 2).forward(np.full((2, 2), np.nan))).all())
"""
    assert python(code) == "set()\nTrue"


def test_fusion_runs_with_the_jit_off():
    output = [python(PRELUDE + "print(fuse().sum(), fuse('guided').sum())", NUMBA_DISABLE_JIT=off) for off in (0, 1)]
    assert list(map(float, output[0].split())) == pytest.approx(list(map(float, output[1].split())), rel=1e-5)


GONE = {
    "the kernel cache": "import numba.core.compiler as c; del c.CompileResult._reduce, c.CompileResult._rebuild",
    "Numba's threads": """
import numba.core.codegen as c, sys
original = c.JITCodeLibrary.get_pointer_to_function
def renamed(self, name):
    if sys._getframe(1).f_globals["__name__"].startswith("gtfhsr"):
        raise AttributeError
    return original(self, name)
c.JITCodeLibrary.get_pointer_to_function = renamed
""",
    "LAPACK without the GIL": "from scipy.linalg.cython_lapack import __pyx_capi__ as c; del c['dsyevr']",
}


@pytest.mark.parametrize("what", GONE)
def test_a_private_name_may_go(what, tmp_path):
    code = """
from gtfhsr.kernels.lapack import largest_eigenpairs
from gtfhsr.runtime.internals import lost
assert np.allclose(largest_eigenpairs(np.diag([1.0, 5, 2, 3]), 1)[0], [5])
print(*lost)
"""
    threads = {"OMP_NUM_THREADS": 2, "NUMBA_NUM_THREADS": 2}
    two = "\nfrom gtfhsr.runtime.threads import thread_budget\nbudget = thread_budget(2)\nbudget.__enter__()"
    assert python(GONE[what] + two + ONE_KERNEL + code, GTFHSR_CACHE_DIR=tmp_path, **threads) == f"compiled\n{what}"


def test_the_command_says_once_that_it_compiles_and_the_library_never(tmp_path):
    def messages(*arguments):
        environment = os.environ | {"GTFHSR_CACHE_DIR": str(tmp_path)}
        return subprocess.run([sys.executable, *arguments], env=environment, capture_output=True, text=True).stderr

    assert [messages("-m", "gtfhsr", "info").count("compiling kernels") for _ in range(2)] == [1, 0]
    assert messages("-c", ONE_KERNEL) == ""


def test_many_threads_share_the_work_and_give_the_same_bits():
    code = """
from gtfhsr import ops
from gtfhsr.runtime.threads import thread_budget
core, factors = rng.random((190, 210, 5), "f"), [rng.random(shape) for shape in ((301, 190), (77, 210), (23, 5))]
def results(threads):
    with thread_budget(threads):
        return ops.tucker_product(core, factors), ops.group_prox(core, (3, 4, 2), 1, 1), fuse(), fuse("guided")
print([all(map(np.array_equal, results(1), results(threads))) for threads in (3, 64)])
"""
    assert python(PRELUDE + code, NUMBA_NUM_THREADS=64, OMP_WAIT_POLICY="passive") == "[True, True]"
