"""A kernel that starts outside the budget wakes every core of the node, once for each tile in flight."""

from types import SimpleNamespace

import pytest
from rasterio.warp import transform

from gtfhsr.pipeline.run import budget
from gtfhsr.runtime import jit, threads

from files import NORTH, UTM, WEST, grid, write_pair, write_tif
from synthetic import box_pair, scene

CUBE = scene(272, 272, 12)


@pytest.fixture
def thread_counts(monkeypatch):
    """How many threads each kernel is started on, on a node of two cores."""
    found, call = set(), jit.Kernel.__call__

    def recorded(self, *arguments, **options):
        found.add(options.get("threads") or threads.kernel_threads())
        call(self, *arguments, **options)

    monkeypatch.setattr(jit.Kernel, "__call__", recorded)
    monkeypatch.setattr(threads, "cpu_limit", lambda: SimpleNamespace(amount=2))
    monkeypatch.setattr(budget, "preferred_side", lambda scene: 128)
    return found


def test_a_reprojected_msi_is_read_within_the_budget(command, tmp_path, thread_counts):
    write_pair(tmp_path, CUBE)
    (west,), (north,) = transform(UTM, "EPSG:32632", [WEST], [NORTH])
    write_tif(tmp_path / "turned.tif", box_pair(CUBE)[1], grid(10, west, north), crs="EPSG:32632")
    assert command("fuse", "hsi.tif", "turned.tif", "-o", "out.vrt", "--threads", 1)[0] == 0
    assert thread_counts == {1}


@pytest.mark.parametrize("output", [("out.vrt",), ("out.tif", "--cog")])
def test_converting_keeps_to_the_budget(command, tmp_path, thread_counts, output):
    write_tif(tmp_path / "cube.tif", CUBE, grid(10))
    assert command("convert", "cube.tif", "-o", *output, "--threads", 1)[0] == 0
    assert thread_counts == {1}
