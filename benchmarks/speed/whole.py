"""`topk run` from an empty workdir, at two sizes. They leave the models that the later parts use."""

import json
import shutil
import sys
import time
from pathlib import Path

from harness import DATA, ITEMS, ROWS, run_measured, save
from synthetic import write_logs

SIZES = [(ROWS // 10, ITEMS // 10), (ROWS, ITEMS)]


def workdir_of(items: int) -> Path:
    return DATA / f"workdir-{items}"


def main() -> None:
    columns = []
    for rows, items in SIZES:
        logs = write_logs(DATA / f"logs-{rows}", rows, items)
        shutil.rmtree(workdir_of(items), ignore_errors=True)
        started, topk = time.perf_counter(), Path(sys.executable).with_name("topk")
        output, memory = run_measured(
            topk, "run", logs, "--workdir", workdir_of(items), "--set=training.epochs=2", "--json"
        )
        seconds = json.loads(output)["seconds"] | {"all, with start-up": time.perf_counter() - started}
        cells = {"": f"{rows:,} rows, {items:,} items"} | {
            step: f"{each:.0f} s" for step, each in seconds.items()
        }
        columns.append(cells | {"peak memory": f"{memory:.1f} GB"})
    save("whole", [[name, *(cells[name] for cells in columns)] for name in columns[0]])


if __name__ == "__main__":
    main()
