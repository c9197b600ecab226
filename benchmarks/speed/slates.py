"""`topk recommend` for every user of some logs, at two sizes."""

import sys
import time
from pathlib import Path

from harness import DATA, run_measured, save
from synthetic import EVENTS_A_USER, write_logs
from whole import SIZES, workdir_of

USERS = 30_000, 300_000


def main() -> None:
    items, topk, measured = SIZES[0][1], Path(sys.executable).with_name("topk"), []
    for users in USERS:
        logs = write_logs(DATA / f"users-{users}", users * EVENTS_A_USER, items)
        started, output = time.perf_counter(), DATA / "slates.parquet"
        _, memory = run_measured(topk, "recommend", workdir_of(items), "--logs", logs, "--output", output)
        measured.append((time.perf_counter() - started, memory))
    rows = [
        [name, form.format(few), form.format(many), f"{many / few:.2f}×"]
        for (name, form), few, many in zip(
            [("Time", "{:.0f} s"), ("Peak memory", "{:.2f} GB")], *measured, strict=True
        )
    ]
    save("slates", [["", *(f"{users:,} users" for users in USERS), "Ratio"], *rows])


if __name__ == "__main__":
    main()
