"""What each finished output was made from. All shards keep these in one folder, a file for each output."""

import dataclasses
import hashlib
import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from gtfhsr.calibration.calibration import moved
from gtfhsr.io.read.sources import split_source
from gtfhsr.io.write.staging import write_text
from gtfhsr.io.write.targets import output_files
from gtfhsr.pipeline.job import Job
from gtfhsr.pipeline.run.fingerprints import fingerprint

_VERSION = 2


class Record(NamedTuple):
    job: str  # its fingerprint
    result: dict[str, Any]
    run: str | None  # which run of the batch; a receipt need not say


@dataclass(frozen=True)
class Receipt:
    path: Path
    output: Path

    @classmethod
    def of(cls, manifest: Path, output: Path) -> Self:
        """Named by the output's place relative to the manifest, so that their folder can be moved."""
        folder = manifest.absolute().parent
        name = output.relative_to(folder) if output.is_relative_to(folder) else output
        return cls(folder / f".{manifest.name}.done" / f"{hashlib.sha256(bytes(name)).hexdigest()[:20]}.json", output)

    def write(self, record: Record) -> None:
        output = fingerprint(output_files(self.output))
        self.path.parent.mkdir(exist_ok=True)
        write_text(self.path, json.dumps({"version": _VERSION, "output": output, **record._asdict()}))

    def read(self) -> Record | None:
        """None if there is no receipt for the output as it stands."""
        try:
            stored = json.loads(self.path.read_bytes())
            if stored["output"] == fingerprint(output_files(self.output)):
                return Record(stored["job"], dict(stored["result"]), stored.get("run"))
        except (OSError, ValueError, KeyError, TypeError):
            pass
        return None


def is_fingerprint_of(stored: str, job: Job) -> bool:
    """Tell whether a receipt of any version is for this job."""
    return stored == job.fingerprint or stored == _fingerprint_of_version_1(job)


def _fingerprint_of_version_1(job: Job) -> str:
    """Digest a job as releases 0.1 and 0.2 did. Their offsets held the grids' misalignment. Never change this."""
    options, scene, known = job.options, job.scene, job.known
    hsi, msi = scene.hsi.source.bands, scene.msi.source.bands
    switches: list[Any] = [name for name in ("cog", "compress") if getattr(options, name)]
    switches += [name for name in ("corrections", "non_negative", "product_masks") if not getattr(options, name)]
    effects = {
        "bounds": repr(options.bounds),
        "bands": job.subset.bands,
        "msi_bands": repr(np.asarray(options.msi_bands).tolist()),
        "hsi_nodata": repr(float(options.hsi_nodata or 0)),
        "msi_nodata": repr(float(options.msi_nodata or 0)),
        "hsi_wavelengths": (hsi.wavelengths, hsi.fwhm),
        "msi_wavelengths": (msi.wavelengths, msi.fwhm),
        "hsi_mask": options.hsi_mask and split_source(os.fspath(options.hsi_mask))[1],
        "msi_mask": options.msi_mask and split_source(os.fspath(options.msi_mask))[1],
        "quality": True,
    }
    switches += [(name, effect) for name, effect in effects.items() if getattr(options, name) is not None]
    given = dataclasses.replace(
        known,
        offset=None if known.offset is None else tuple(np.round(known.offset + scene.misalignment, 12).tolist()),
        earlier=known.earlier and moved(known.earlier, scene.misalignment),
        corrections=True,
        detectors=None,
        boundary=None,
    )
    reading = job.arrays, options.hsi_axes, options.msi_axes, scene.shape
    boundary = options.boundary or "reflect"
    return fingerprint(
        job.images, reading, given, job.method.settings, boundary, options.dtype, options.scale, *switches
    )
