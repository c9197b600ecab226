"""Large logs with structure to learn: users keep to two topics, and popularity within one is Zipfian."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

EVENTS_A_USER = 50
ITEMS_A_TOPIC = 2000
ROWS_A_FILE = 1_000_000


def write_logs(folder: Path, rows: int, items: int, all_rewarded: bool = False, once: bool = False) -> Path:
    """CSV files in order of time. Every item is shown if there are five rows for each, or with `once` one."""
    if folder.exists():
        return folder
    random, users, topics = np.random.default_rng(0), rows // EVENTS_A_USER, max(items // ITEMS_A_TOPIC, 2)
    user = random.permutation(np.arange(rows) % users)
    tastes = (topics * random.random((users, 2)) ** 2).astype(np.int64)
    topic = tastes[user, (random.random(rows) < 0.3).astype(int)]
    item = topic + topics * ((items / topics + 1) ** random.random(rows) - 1).astype(np.int64)
    strays = random.permutation(rows)[: min(items, rows if once else rows // 5)]
    item[strays] = np.arange(len(strays))
    chance = np.where(item % topics == topic, 0.6, 0.1) * random.random(items)[item]
    logs = pa.table(
        {
            "user_id": user,
            "item_id": item,
            "timestamp": 1_767_225_600_000 + np.arange(rows) * (7 * 86_400_000 // rows),
            "reward": (random.random(rows) < chance).astype(np.int8) + all_rewarded,
        }
    )
    partial = folder.with_name(f".{folder.name}")
    partial.mkdir(parents=True, exist_ok=True)
    for start in range(0, rows, ROWS_A_FILE):
        csv.write_csv(logs.slice(start, ROWS_A_FILE), partial / f"{start // ROWS_A_FILE:03}.csv")
    return partial.rename(folder)


def split_off_clicks(logs: Path) -> tuple[Path, Path]:
    """The same logs as impressions with no reward, and clicks that follow ten seconds later."""
    impressions, clicks = (logs.with_name(f"{logs.name}-{name}") for name in ("impressions", "clicks"))
    for folder in (impressions, clicks):
        folder.mkdir(exist_ok=True)
    for file in logs.glob("*.csv"):
        rows = csv.read_csv(file)
        csv.write_csv(rows.drop(["reward"]), impressions / file.name)
        clicked = rows.filter(pc.field("reward") > 0).drop(["reward"])
        csv.write_csv(
            clicked.set_column(2, "timestamp", pc.add(clicked["timestamp"], 10_000)), clicks / file.name
        )
    return impressions, clicks
