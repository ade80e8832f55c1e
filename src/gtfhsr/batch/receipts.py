"""What each finished output was made from. All shards keep these in one folder, a file for each output."""

import hashlib
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Self

from gtfhsr.io.write.staging import write_text
from gtfhsr.io.write.targets import output_files
from gtfhsr.pipeline.run.journal import fingerprint

_VERSION = 1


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
