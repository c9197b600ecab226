"""What the parts share: sizes, folders, and measuring a process."""

import os
import subprocess
from pathlib import Path

from topk_reinforce.evaluation.report.tables import markdown_table

ROOT = Path(__file__).resolve().parents[2]
DOCS, DATA = ROOT / "docs", ROOT / "topk-benchmark/data"
ROWS, ITEMS = 10_000_000, 1_000_000
CORES = len(os.sched_getaffinity(0))
COMPARISON = ["Work", "Ours", "Baseline", "Ratio"]


def run_measured(*command: object) -> tuple[str, float]:
    """The command's output, and its peak resident memory in GB."""
    with subprocess.Popen(list(map(str, command)), stdout=subprocess.PIPE, text=True) as process:
        assert process.stdout
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    assert status == 0, f"{command} failed"
    return output, usage.ru_maxrss * 1024 / 1e9


def save(part: str, *blocks: str | list[list[str]]) -> None:
    texts = [block if isinstance(block, str) else markdown_table(block) for block in blocks]
    (DATA / f"{part}.md").write_text("\n\n".join(texts) + "\n")
