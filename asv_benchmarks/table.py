"""Print asv's results as one table. With two commits, exit with 1 if the second is worse beyond the noise.

python asv_benchmarks/table.py [BASE] COMMIT

asv's own comparison has one tolerance, and takes less to be better, which does not suit PSNR.
"""

import itertools
import json
import math
import sys
from pathlib import Path

RESULTS = Path(__file__).parents[1] / ".asv" / "results"
TIME_NOISE, MEMORY_NOISE, PSNR_NOISE = 1.3, 1.05, 0.05
FOLLOWS_THE_MACHINE = ("track_unit", "Literal", "_bound", "_tensorly", "_pylops")


def load(commit):
    """The newest results of a commit, by benchmark and case."""
    newest = max(RESULTS.glob(f"*/{commit[:8]}-*.json"), key=lambda path: path.stat().st_mtime)
    stored, values = json.loads(newest.read_text()), {}
    for name, row in stored["results"].items():
        columns = dict(zip(stored["result_columns"], row))
        cases = itertools.product(*columns["params"])
        for case, value in zip(cases, columns["result"] or itertools.repeat(None)):
            values[name, ", ".join(case).replace("'", "")] = value
    return values


def is_worse(name, unit, before, after):
    if after is None:
        return True
    if before is None or any(part in name for part in FOLLOWS_THE_MACHINE):
        return False
    if unit == "dB":
        return after < before - PSNR_NOISE
    return after > before * (MEMORY_NOISE if unit == "outputs" else TIME_NOISE)


def shown(value):
    return "failed" if value is None else "n/a" if math.isnan(value) else f"{value:.4g}"


def main(commits):
    runs, benchmarks = [load(commit) for commit in commits], json.loads((RESULTS / "benchmarks.json").read_text())
    if all(value is None for value in runs[0].values()):
        sys.exit(f"No benchmark ran on {commits[0][:8]}.")
    failed = False
    for (name, case), after in sorted(runs[-1].items(), key=lambda item: item[0][0]):
        unit, values = benchmarks[name]["unit"], [run.get((name, case)) for run in runs]
        worse = is_worse(name, unit, values[0], after)
        failed |= worse
        cells = "".join(f"{shown(value):>9}" for value in values)
        print(f"{name.replace('track_', ''):38}{case:18}{cells} {unit}{'  WORSE' * worse}")
    return int(failed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
