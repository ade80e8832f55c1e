"""The rows of a manifest, one after another or on a cluster."""

import contextlib
import csv
import dataclasses
import time
import uuid
from collections.abc import Callable, Generator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gtfhsr.batch.columns import Columns
from gtfhsr.batch.manifest import ManifestRow, read_manifest, write_summary
from gtfhsr.batch.receipts import Receipt, Record, is_fingerprint_of
from gtfhsr.batch.rows import Arguments, arguments_of
from gtfhsr.batch.shards import Shard, earlier_shards
from gtfhsr.errors import InputError, MissingExtraError, collect_warnings
from gtfhsr.evaluate.jobs import draw_report
from gtfhsr.io.write.staging import check_file_target
from gtfhsr.io.write.targets import output_files
from gtfhsr.pipeline.job import Job
from gtfhsr.pipeline.options import Options
from gtfhsr.pipeline.run.budget import CLIENT_BYTES, PROCESS_BYTES, default_memory
from gtfhsr.pipeline.run.cluster import Cluster, open_cluster
from gtfhsr.runtime.limits import cpu_limit

_SUMMARY_START = "\ufeffline,hsi,msi,output,status,".encode()
_SUMMARY_TIME_SHARE = 0.1  # the most that rewriting the summary may take of a batch with very many rows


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
    """Making one checks every row of the shard, and writes nothing.

    With `redo`, rows that may overwrite run again even if their output is up to date.
    """

    def __init__(self, manifest: Path, defaults: Options, shard: Shard, redo: bool = True) -> None:
        self._manifest, self._defaults, self._redo = manifest, defaults, redo
        self.statuses: dict[int, Status] = {}
        self._pending: dict[int, Arguments] = {}
        rows = read_manifest(manifest)
        self._positions = {row.line: position for position, row in enumerate(rows, 1)}

        # The rows of other shards count too: no two may write one file, nor write what another reads.
        arguments = self._parsed(rows)
        self._inputs = {manifest.resolve(), *(path for row in arguments.values() for path in row.inputs)}
        self._first_writers = {path: line for line, row in reversed(arguments.items()) for path in row.outputs}

        self.statuses = {line: status for line, status in self.statuses.items() if shard.has(self._positions[line])}
        for line in self.statuses:
            if line in arguments:
                self._check(line, arguments[line])

    def check_summary(self, summary: Path) -> None:
        if summary.resolve() in {*self._first_writers, *self._inputs}:
            raise InputError(f"{summary} is named in the manifest. Give --summary another name.")
        check_file_target(summary, [self._manifest], self._defaults.overwrite or _is_summary(summary))

    def run(self, summary: Path, report: Callable[[Status], None]) -> None:
        """Run the pending rows. The summary follows row by row, since a kill may leave no time to write it."""
        options = self._defaults
        with contextlib.ExitStack() as stack:
            try:
                due = self._write_summary(summary)
                if not self._pending:
                    return
                threads = options.threads or cpu_limit().amount
                cluster = stack.enter_context(open_cluster(options.workers, options.scheduler, threads))
                for line, fields in stack.enter_context(contextlib.closing(self._results(cluster))):
                    report(self._set(line, **fields))
                    if time.monotonic() > due:
                        due = self._write_summary(summary)
            finally:
                self._write_summary(summary)  # before the cluster closes: SLURM's SIGKILL will not wait for that

    def unfinished(self) -> list[Status]:
        """The rows that are not done. One that was tried in vain says why, from the latest summary that has it."""
        last_tries = {
            (entry["line"], entry["output"]): entry
            for shard in earlier_shards(self._manifest)
            for entry in _read_summary(shard.summary(self._manifest))
        }
        for line in self._pending:
            entry = last_tries.get((str(line), self.statuses[line].output))
            if entry and entry["status"] in ("failed", "invalid"):
                self._set(line, message=f"The last try ended with: {entry['message']}")
        return [status for status in self.statuses.values() if status.status != "skipped"]

    def shards_to_rerun(self) -> list[Shard]:
        """Those with rows that are not done, if the manifest was last run in shards."""
        earlier = earlier_shards(self._manifest)
        if not earlier or (total := earlier[-1].total) == 1:
            return []
        last = 0 if Shard(0, total) in earlier else total
        left = (self._positions[line] for line, status in self.statuses.items() if status.status != "skipped")
        return sorted({Shard(position % total or last, total) for position in left})

    def _results(self, cluster: Cluster | None) -> Generator[tuple[int, dict[str, Any]], None, None]:
        run = uuid.uuid4().hex
        tasks = {
            line: (self._shared(row, cluster), Receipt.of(self._manifest, row.output), run)
            for line, row in self._pending.items()
        }
        if cluster is None:
            yield from ((line, _run_row(*task)) for line, task in tasks.items())
            return
        with contextlib.closing(cluster.map(_run_row, tasks, keep_errors=True)) as outcomes:
            for line, outcome in outcomes:
                yield line, _failure(outcome) if isinstance(outcome, BaseException) else outcome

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
        columns = Columns(self._manifest, rows, dataclasses.replace(self._defaults, workers=None, scheduler=None))
        arguments = {}
        for row in rows:
            self.statuses[row.line] = Status(row.line, *(row.cells.get(name, "") for name in ("hsi", "msi", "output")))  # type: ignore[arg-type]
            try:
                arguments[row.line] = arguments_of(row, columns)
            except InputError as error:
                self._set(row.line, **_failure(error))
        return arguments

    def _check(self, line: int, row: Arguments) -> None:
        try:
            for path in row.outputs:
                if (first := self._first_writers[path]) != line:
                    raise InputError(f"{path} is written by line {first} too. Give each row its own output.")
                if path in self._inputs:
                    raise InputError(f"{path} is an input of this manifest. Choose another output.")
            with collect_warnings(silent=True):
                job = Job(row.hsi, row.msi, row.output, row.options)
                if not (self._redo and row.options.overwrite):
                    earlier = _earlier_result(row, job, Receipt.of(self._manifest, row.output))
                    if earlier is not None:
                        self._set(line, status="skipped", **earlier)
                        return
                job.check(row.options.overwrite)
            self._pending[line] = row
        except Exception as error:  # whatever is wrong with one row, the others go on
            self._set(line, **_failure(error))

    def _set(self, line: int, **fields: Any) -> Status:
        self.statuses[line] = dataclasses.replace(self.statuses[line], **fields)
        return self.statuses[line]

    def _write_summary(self, summary: Path) -> float:
        """Returns the time from which it may be written again."""
        started = time.monotonic()
        write_summary(summary, [vars(row) for row in self.statuses.values()] or [dict.fromkeys(Status.__annotations__)])
        return started + (time.monotonic() - started) / _SUMMARY_TIME_SHARE


def _run_row(row: Arguments, receipt: Receipt, run: str) -> dict[str, Any]:
    started = time.perf_counter()
    try:
        # Dask sends a finished row again if its worker died before the result was fetched.
        if (record := receipt.read()) and record.run == run:
            return {"status": "done", **record.result}

        with collect_warnings(silent=True):
            job = Job(row.hsi, row.msi, row.output, row.options)

            # Since the check, another job may have made it.
            if not row.options.overwrite and (earlier := _earlier_result(row, job, receipt)) is not None:
                return {"status": "skipped", **earlier}
            job.check(row.options.overwrite)
            outcome = job.run(None, draw_report)
        result = {
            "seconds": round(time.perf_counter() - started, 2),
            "agreement": round(outcome.agreement, 5),
            "warnings": " ".join(outcome.warnings),
        }
        receipt.write(Record(job.fingerprint, result, run))
    except Exception as error:
        return _failure(error)
    return {"status": "done", **result}


def _earlier_result(row: Arguments, job: Job, receipt: Receipt) -> dict[str, Any] | None:
    """None if the row is still to run. No output is ever half-written, so one that exists is done, or out of date."""
    if not all(path.exists() for path in output_files(row.output)):
        return None
    made_by, result, _ = receipt.read() or (None, {}, None)
    if made_by is not None and is_fingerprint_of(made_by, job):
        missing = [path.name for path in row.outputs if not path.exists()]
        return result | ({"message": f"{missing[0]} is missing. --overwrite makes it too."} if missing else {})
    if row.options.overwrite:
        return None
    if made_by is None:
        return {"message": "The output exists, but this manifest has no record of making it. --overwrite replaces it."}
    raise InputError(f"{row.output} was made from other inputs or settings. Delete it, or use --overwrite.")


def _failure(error: BaseException) -> dict[str, Any]:
    if isinstance(error, InputError | MissingExtraError):
        return {"status": "invalid", "message": str(error)}
    return {"status": "failed", "message": f"{type(error).__name__}: {error}"}


def _is_summary(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(_SUMMARY_START)) == _SUMMARY_START


def _read_summary(path: Path) -> list[dict[str, str]]:
    """Nothing, if a spreadsheet has saved it in another form since."""
    with contextlib.suppress(OSError, csv.Error):
        if _is_summary(path):
            with path.open(encoding="utf-8-sig", errors="replace", newline="") as file:
                return [entry for entry in csv.DictReader(file) if "message" in entry]
    return []
