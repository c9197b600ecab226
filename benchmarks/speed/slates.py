"""`topk recommend` for every user of some logs, and `topk evaluate` on them, at two sizes."""

import sys
import time
from pathlib import Path

from harness import DATA, run_measured, save
from synthetic import EVENTS_A_USER, write_logs
from whole import SIZES, workdir_of

USERS = 30_000, 300_000


def measure(command: str, users: int) -> tuple[float, float]:
    items, topk = SIZES[0][1], Path(sys.executable).with_name("topk")
    logs = write_logs(DATA / f"users-{users}", users * EVENTS_A_USER, items)
    arguments = ["--logs", logs, "--output", DATA / "slates.parquet"] if command == "recommend" else [logs]
    started = time.perf_counter()
    _, memory = run_measured(topk, command, workdir_of(items), *arguments)
    return time.perf_counter() - started, memory


def main() -> None:
    rows = [
        [f"`{command}`: {name}", form.format(few), form.format(many), f"{many / few:.2f}×"]
        for command in ("recommend", "evaluate")
        for (name, form), few, many in zip(
            [("time", "{:.0f} s"), ("peak memory", "{:.2f} GB")],
            *(measure(command, users) for users in USERS),
            strict=True,
        )
    ]
    save("slates", [["", *(f"{users:,} users" for users in USERS), "Ratio"], *rows])


if __name__ == "__main__":
    main()
