"""Slates for every user against NumPy, and the commands that read whole logs, at two sizes."""

import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pyarrow.dataset as ds
from harness import COMPARISON, DATA, run_measured, save
from synthetic import EVENTS_A_USER, split_off_clicks, write_logs
from whole import SIZES, workdir_of

import topk_reinforce as topk

USERS, ITEMS = (20_000, 200_000), SIZES[0][1]


def recommend(logs: Path) -> list[object]:
    return ["recommend", workdir_of(ITEMS), "--logs", logs, "--output", DATA / "slates.parquet"]


def recommend_with_join(logs: Path) -> list[object]:
    impressions, clicks = split_off_clicks(logs)
    return [*recommend(impressions), f"--set=feedback.path={clicks}"]


COMMANDS = {
    "`recommend`": recommend,
    "`recommend`, with the clicks in files of their own": recommend_with_join,
    "`evaluate`": lambda logs: ["evaluate", workdir_of(ITEMS), logs],
    "`compare`": lambda logs: ["compare", logs, "--control=0", "--set=columns.arm=user_id::int % 2"],
}


def measure(command: Callable[[Path], list[object]], users: int) -> tuple[float, float]:
    arguments = command(write_logs(DATA / f"users-{users}", users * EVENTS_A_USER, ITEMS))
    started = time.perf_counter()
    _, memory = run_measured(Path(sys.executable).with_name("topk"), *arguments)
    return time.perf_counter() - started, memory


def against_numpy(users: int = 100_000, k: int = 16) -> list[str]:
    """NumPy is given the vectors, and takes a tenth of the users. Ours starts from their logs."""
    logs = ds.dataset(write_logs(DATA / f"users-{users}", users * EVENTS_A_USER, ITEMS), format="csv")
    model, logs = topk.Recommender(workdir_of(ITEMS)), logs.to_table().to_pandas()
    items = np.stack(model.item_vectors().vector).T.copy()
    queries = np.stack(model.user_vectors(logs[logs.user_id < users // 10], progress=False).vector)
    started = time.perf_counter()
    for some in np.array_split(queries, len(queries) // 256):
        np.argpartition(some @ items, -k, axis=1)
    theirs, started = len(queries) / (time.perf_counter() - started), time.perf_counter()
    model.recommend_for(logs, k, progress=False)
    ours = users / (time.perf_counter() - started)
    return [
        "`recommend_for`",
        f"{ours:,.0f} users/s",
        f"{theirs:,.0f} users/s",
        f"{ours / theirs:.1f}× as fast",
    ]


def main() -> None:
    table = [["", *(f"{users:,} users" for users in USERS), "Time", "Peak memory"]]
    for name, command in COMMANDS.items():
        runs = [measure(command, users) for users in USERS]
        ratios = (f"{many / few:.2f}×" for few, many in zip(*runs, strict=True))
        table.append([name, *(f"{seconds:.0f} s, {memory:.2f} GB" for seconds, memory in runs), *ratios])
    save("slates", [COMPARISON, against_numpy()], table)


if __name__ == "__main__":
    main()
