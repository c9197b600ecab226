"""What the parts share: sizes, folders, and measuring a process."""

import os
import subprocess
import sys
from pathlib import Path

from topk_reinforce.evaluation.report.tables import markdown_table

ROOT = Path(__file__).resolve().parents[2]
DOCS, DATA = ROOT / "docs", ROOT / "topk-benchmark/data"
ROWS, ITEMS = 10_000_000, 1_000_000
RELEASE = "8cc60ee"
CORES = len(os.sched_getaffinity(0))
COMPARISON = ["Work", "Ours", "Baseline", "Ratio"]


def run_measured(*command: object, env: dict[str, str] | None = None) -> tuple[str, float]:
    """The command's output, and its peak resident memory in GB."""
    # Linux would start the child's peak at ours, which writing the logs has raised.
    Path("/proc/self/clear_refs").write_text("5")
    with subprocess.Popen(list(map(str, command)), stdout=subprocess.PIPE, text=True, env=env) as process:
        assert process.stdout
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    assert status == 0, f"{command} failed"
    return output, usage.ru_maxrss * 1024 / 1e9


def release_environment() -> dict[str, str]:
    """In which the last release is imported in place of the checkout. It runs on the same libraries."""
    folder = DATA / RELEASE
    (folder / "topk_reinforce").mkdir(parents=True, exist_ok=True)
    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, stdout=subprocess.PIPE, check=True)
    subprocess.run(["tar", "-x"], cwd=folder / "topk_reinforce", input=archive.stdout, check=True)
    subprocess.run([sys.executable, "-m", "compileall", "-q", folder], check=True)
    return os.environ | {"PYTHONPATH": str(folder)}


def save(part: str, *blocks: str | list[list[str]]) -> None:
    texts = [block if isinstance(block, str) else markdown_table(block) for block in blocks]
    (DATA / f"{part}.md").write_text("\n\n".join(texts) + "\n")
