"""The rows of a manifest, one after another or on a cluster."""

import dataclasses
import hashlib
import json
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gtfhsr.batch.manifest import ManifestRow, read_manifest, write_summary
from gtfhsr.batch.rows import Arguments, arguments_of, check_columns
from gtfhsr.errors import InputError, MissingExtraError, listening
from gtfhsr.io.write.staging import check_file_target, write_text
from gtfhsr.io.write.targets import output_files
from gtfhsr.runtime.limits import cpu_limit
from gtfhsr.scenes.job import Job
from gtfhsr.scenes.options import Options
from gtfhsr.scenes.running.budget import CLIENT_BYTES, PROCESS_BYTES, default_memory
from gtfhsr.scenes.running.cluster import Cluster, open_cluster
from gtfhsr.scenes.running.journal import fingerprint

_RECEIPT_VERSION = 1
_SUMMARY_START = "\ufeffline,hsi,msi,output,status,".encode()
_SECONDS_BETWEEN_SUMMARIES = 10


@dataclass(frozen=True)
class Status:
    """One row of the summary."""

    line: int
    hsi: str
    msi: str
    output: str
    status: str = "pending"  # or done, skipped, invalid, failed
    seconds: float | None = None
    agreement: float | None = None
    warnings: str = ""
    message: str = ""


class Batch:
    """Making one checks every row. With shard (i, n) it runs every n-th row, from the i-th."""

    def __init__(self, manifest: Path, defaults: Options, shard: tuple[int, int], summary: Path | None) -> None:
        self._defaults, self._folder = defaults, manifest.absolute().parent
        self._receipts = self._folder / f".{manifest.name}.done"
        rows = read_manifest(manifest)
        check_columns(manifest, rows)
        self.statuses: dict[int, Status] = {}
        self._pending: dict[int, Arguments] = {}
        arguments = self._parsed(rows)
        own = rows[(shard[0] - 1) % shard[1] :: shard[1]]
        self._inputs = {manifest.resolve()}
        self._inputs |= {
            Path(name).resolve() for a in arguments.values() for name in (*a.hsi, *a.msi, *a.options.files)
        }
        writers = self._first_writers(arguments)
        for row in own:
            if row.line in arguments:
                self._check(row.line, arguments[row.line], writers)
        self.statuses = {row.line: self.statuses[row.line] for row in own}
        suffix = f".summary.{shard[0]}of{shard[1]}.csv" if shard[1] > 1 else ".summary.csv"
        self.summary = summary or manifest.with_name(manifest.stem + suffix)
        if self.summary.resolve() in {*writers, *self._inputs}:
            raise InputError(f"{self.summary} is named in the manifest. Give --summary another name.")
        check_file_target(self.summary, [manifest], defaults.overwrite or _is_summary(self.summary))

    def run(self, report: Callable[[Status], None]) -> None:
        """Run the pending rows. The summary is kept up to date, also when the run is interrupted."""
        written = time.monotonic()
        try:
            for line, fields in self._results():
                report(self._set(line, **fields))
                if time.monotonic() - written > _SECONDS_BETWEEN_SUMMARIES:
                    written = self._write_summary()
        finally:
            self._write_summary()

    def _results(self) -> Iterator[tuple[int, dict[str, Any]]]:
        if not self._pending:
            return
        options = self._defaults
        with open_cluster(options.workers, options.scheduler, options.threads or cpu_limit().amount) as cluster:
            tasks = {line: (self._shared(row, cluster), self._receipt(row)) for line, row in self._pending.items()}
            if cluster is None:
                yield from ((line, _run_row(*task)) for line, task in tasks.items())
            else:
                for line, fields in cluster.map(_run_row, tasks, keep_errors=True):
                    yield line, _failure(fields) if isinstance(fields, BaseException) else fields

    def _shared(self, row: Arguments, cluster: Cluster | None) -> Arguments:
        """A row on a worker gets that worker's share of the threads and the memory."""
        if cluster is None:
            return row
        memory = int(self._defaults.max_memory or 0)
        if cluster.is_local:
            share = ((memory or default_memory()) - CLIENT_BYTES - PROCESS_BYTES // 2) // (self._defaults.workers or 1)
        else:
            share = PROCESS_BYTES + (cluster.memory_per_worker(memory) - PROCESS_BYTES) // cluster.tasks_per_worker
        memory = max(min(share, int(row.options.max_memory or share)), 0)
        options = dataclasses.replace(
            row.options, threads=cluster.threads, max_memory=memory, workers=None, scheduler=None
        )
        return dataclasses.replace(row, options=options)

    def _parsed(self, rows: list[ManifestRow]) -> dict[int, Arguments]:
        arguments, defaults = {}, dataclasses.replace(self._defaults, workers=None, scheduler=None)
        for row in rows:
            cells = row.cells
            self.statuses[row.line] = Status(
                row.line, cells.get("hsi", ""), cells.get("msi", ""), cells.get("output", "")
            )
            try:
                arguments[row.line] = arguments_of(row, self._folder, defaults)
            except InputError as error:
                self._set(row.line, **_failure(error))
        return arguments

    @staticmethod
    def _first_writers(arguments: dict[int, Arguments]) -> dict[Path, int]:
        return {path: line for line, row in reversed(arguments.items()) for path in _written_by(row)}

    def _check(self, line: int, row: Arguments, writers: dict[Path, int]) -> None:
        try:
            for path in _written_by(row):
                if writers[path] != line:
                    raise InputError(f"{path} is written by line {writers[path]} too. Give each row its own output.")
                if path in self._inputs:
                    raise InputError(f"{path} is an input of this manifest. Choose another output.")
            with listening(silent=True):
                job = Job(row.hsi, row.msi, row.output, row.options)
                if all(path.exists() for path in output_files(row.output)) and not row.options.overwrite:
                    self._set(line, status="skipped", **_earlier_result(job, self._receipt(row)))
                    return
                job.check(row.options.overwrite)
            self._pending[line] = row
        except Exception as error:  # whatever is wrong with one row, the others go on
            self._set(line, **_failure(error))

    def _receipt(self, row: Arguments) -> Path:
        name = row.output.relative_to(self._folder) if row.output.is_relative_to(self._folder) else row.output
        return self._receipts / f"{hashlib.sha256(bytes(name)).hexdigest()[:20]}.json"

    def _set(self, line: int, **fields: Any) -> Status:
        self.statuses[line] = dataclasses.replace(self.statuses[line], **fields)
        return self.statuses[line]

    def _write_summary(self) -> float:
        write_summary(
            self.summary,
            [vars(status) for status in self.statuses.values()] or [dict.fromkeys(Status.__annotations__)],
        )
        return time.monotonic()


def _run_row(row: Arguments, receipt: Path) -> dict[str, Any]:
    started = time.perf_counter()
    try:
        with listening(silent=True):
            job = Job(row.hsi, row.msi, row.output, row.options)
            job.check(row.options.overwrite)
            outcome = job.run()
        result = {
            "seconds": round(time.perf_counter() - started, 2),
            "agreement": round(outcome.agreement, 5),
            "warnings": " ".join(outcome.warnings),
        }
        stamps = {"job": job.fingerprint, "output": fingerprint(output_files(row.output))}
        receipt.parent.mkdir(exist_ok=True)
        write_text(receipt, json.dumps({"version": _RECEIPT_VERSION, **stamps, "result": result}))
    except Exception as error:
        return _failure(error)
    return {"status": "done", **result}


def _earlier_result(job: Job, receipt: Path) -> dict[str, Any]:
    """An output is never half-written, so one that exists is done, unless it is known to be out of date."""
    try:
        stored = json.loads(receipt.read_bytes())
        if stored["output"] != fingerprint(output_files(job.output)):
            raise KeyError("output")
    except (OSError, ValueError, KeyError, TypeError):
        return {"message": "The output exists, but this manifest has no record of making it. --overwrite replaces it."}
    if stored["job"] != job.fingerprint:
        raise InputError(f"{job.output} was made from other inputs or settings. Delete it, or use --overwrite.")
    return dict(stored["result"])


def _failure(error: BaseException) -> dict[str, Any]:
    if isinstance(error, InputError | MissingExtraError):
        return {"status": "invalid", "message": str(error)}
    return {"status": "failed", "message": f"{type(error).__name__}: {error}"}


def _written_by(row: Arguments) -> list[Path]:
    return [Path(path).resolve() for path in (*output_files(row.output), row.options.report) if path is not None]


def _is_summary(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(_SUMMARY_START)) == _SUMMARY_START
