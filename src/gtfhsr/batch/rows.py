"""A manifest's row as the arguments of one fusion."""

from dataclasses import dataclass
from pathlib import Path

from gtfhsr.batch.columns import Columns, path_of
from gtfhsr.batch.manifest import ManifestRow
from gtfhsr.errors import InputError
from gtfhsr.io.read.sources import split_source
from gtfhsr.io.write.targets import output_files
from gtfhsr.pipeline.options import Options


@dataclass(frozen=True)
class Arguments:
    hsi: list[str]
    msi: list[str]
    output: Path
    options: Options

    @property
    def inputs(self) -> list[Path]:
        return [_file_of(name).resolve() for name in (*self.hsi, *self.msi, *self.options.files)]

    @property
    def outputs(self) -> list[Path]:
        return [Path(path).resolve() for path in (*output_files(self.output), *self.options.outputs)]


def _file_of(source: str) -> Path:
    """FILE of FILE:NAME."""
    try:
        return Path(split_source(source)[0])
    except InputError:  # it does not exist, which the row's own check will say
        return Path(source)


def arguments_of(row: ManifestRow, columns: Columns) -> Arguments:
    """The files of one image are separated by |."""
    if row.problem:
        raise InputError(row.problem)
    hsi, msi = ([path_of(name, columns.folder) for name in row.cells[image].split("|")] for image in ("hsi", "msi"))
    return Arguments(hsi, msi, Path(path_of(row.cells["output"], columns.folder)), columns.options_of(row))
