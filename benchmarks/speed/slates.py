"""`topk recommend` for every user of some logs, and `topk evaluate` on them, at two sizes."""

import sys
import time
from collections.abc import Callable
from pathlib import Path

from harness import DATA, run_measured, save
from synthetic import EVENTS_A_USER, split_off_clicks, write_logs
from whole import SIZES, workdir_of

USERS, ITEMS = (30_000, 300_000), SIZES[0][1]


def recommend(logs: Path) -> list[object]:
    return ["recommend", workdir_of(ITEMS), "--logs", logs, "--output", DATA / "slates.parquet"]


def recommend_with_join(logs: Path) -> list[object]:
    impressions, clicks = split_off_clicks(logs)
    return [*recommend(impressions), f"--set=feedback.path={clicks}"]


COMMANDS = {
    "`recommend`": recommend,
    "`recommend`, with the clicks in files of their own": recommend_with_join,
    "`evaluate`": lambda logs: ["evaluate", workdir_of(ITEMS), logs],
}


def measure(command: Callable[[Path], list[object]], users: int) -> tuple[float, float]:
    arguments = command(write_logs(DATA / f"users-{users}", users * EVENTS_A_USER, ITEMS))
    started = time.perf_counter()
    _, memory = run_measured(Path(sys.executable).with_name("topk"), *arguments)
    return time.perf_counter() - started, memory


def main() -> None:
    table = [["", *(f"{users:,} users" for users in USERS), "Time", "Peak memory"]]
    for name, command in COMMANDS.items():
        runs = [measure(command, users) for users in USERS]
        ratios = (f"{many / few:.2f}×" for few, many in zip(*runs, strict=True))
        table.append([name, *(f"{seconds:.0f} s, {memory:.2f} GB" for seconds, memory in runs), *ratios])
    save("slates", table)


if __name__ == "__main__":
    main()
