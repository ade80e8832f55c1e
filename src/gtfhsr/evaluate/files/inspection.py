"""What a fusion of two files would do, found without reading their pixels."""

import math
from typing import Any

from gtfhsr.io.read.description import describe_grid, describe_image, extent_of
from gtfhsr.io.read.reading import Files
from gtfhsr.pipeline.align.opening import open_scene
from gtfhsr.pipeline.align.views import Warp
from gtfhsr.pipeline.job import Job
from gtfhsr.pipeline.options import Options
from gtfhsr.runtime.limits import cpu_limit


def describe_pair(hsi: Files, msi: Files, options: Options) -> dict[str, Any]:
    job = Job(hsi, msi, "unwritten.tif", options)
    whole = job.scene if options.bounds is None and options.area is None else open_scene(hsi, msi, options)
    coarse, fine, plan, budget = whole.hsi.source, whole.msi.source, job.plan, job.budget(None)
    side = budget.largest_side()
    tiles = math.prod(-(-length // side) for length in plan.shape[:2])
    at_once = min(budget.most_at_once(side, options.threads or cpu_limit().amount), tiles)

    def used(good: tuple[bool, ...] | None, count: int) -> list[int]:
        return [band + 1 for band in range(count) if good is None or good[band]]

    return {
        "hsi": describe_image(coarse),
        "msi": describe_image(fine),
        "overlap": {
            "bounds": extent_of(whole.msi.grid, whole.shape),
            "hsi_pixels": list(whole.hsi.shape[:2]),
            "msi_pixels": list(whole.msi.shape[:2]),
        },
        "ratio": list(whole.ratio),
        "msi_resampled": isinstance(whole.msi, Warp),
        "bands_used": {"hsi": used(coarse.bands.good, coarse.shape[2]), "msi": used(fine.bands.good, fine.shape[2])},
        "output": {
            "shape": list(plan.shape),
            **describe_grid(plan.grid, plan.shape),
            "bands": [band + 1 for band in job.subset.bands],
            "bytes": plan.n_bytes,
            "tiles": tiles,
        },
        "memory_bytes": budget.needs(side, at_once),
    }
