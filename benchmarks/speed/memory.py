"""The peak memory of `topk run` over five million items: cold, and then from that model."""

import json
import shutil
import sys
from pathlib import Path

from harness import DATA, run_measured, save
from synthetic import write_logs

ROWS, ITEMS = 10_000_000, 5_000_000


def main() -> None:
    logs, workdir = write_logs(DATA / f"wide-{ITEMS}", ROWS, ITEMS, once=True), DATA / "wide-workdir"
    shutil.rmtree(workdir, ignore_errors=True)
    topk, table = Path(sys.executable).with_name("topk"), [["Start", "Items", "Peak memory"]]
    for _ in range(2):
        output, memory = run_measured(
            *(topk, "run", logs, "--workdir", workdir, "--force", "--json"),
            *("--set=training.epochs=1", "--set=evaluation.gate=false"),
        )
        result = json.loads(output)
        start = "Warm" if result["warm_started"] else "Cold"
        table.append([start, f"{result['items']:,}", f"{memory:.1f} GB"])
    shutil.rmtree(workdir)
    save("memory", table)


if __name__ == "__main__":
    main()
