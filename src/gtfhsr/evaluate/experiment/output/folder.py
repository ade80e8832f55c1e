"""The folder that the demo or an experiment writes to."""

from collections.abc import Iterable, Sequence
from pathlib import Path

from gtfhsr.errors import InputError
from gtfhsr.io.write.staging import check_file_target


def prepare_folder(folder: Path, names: Iterable[str], inputs: Sequence[Path], overwrite: bool) -> None:
    """Make the folder, and raise InputError unless these files may be written in it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"The folder {folder} cannot be made: {error.strerror}. Choose another.") from error
    for name in names:
        check_file_target(folder / name, inputs, overwrite)
