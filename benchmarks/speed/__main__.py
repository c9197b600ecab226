"""Runs each benchmark beside its baseline, and rewrites the tables and the plot of docs/speed.md.

make bench [PARTS="release ingest training whole retrieval filters server by_id slates memory"]

Each part has a process of its own. Nothing else should be running.
"""

import subprocess
import sys
from pathlib import Path

from harness import DATA, DOCS

PARTS = (
    "release",
    "ingest",
    "training",
    "whole",
    "retrieval",
    "filters",
    "server",
    "by_id",
    "slates",
    "memory",
)


def main(parts: list[str]) -> None:
    if unknown := set(parts) - set(PARTS):
        sys.exit(f"There is no part {', '.join(unknown)}. Choose from {', '.join(PARTS)}.")
    DATA.mkdir(parents=True, exist_ok=True)
    for part in parts:
        print(f"Running {part}; its log is {DATA / part}.log", flush=True)
        with (DATA / f"{part}.log").open("w") as log:
            script = Path(__file__).with_name(f"{part}.py")
            subprocess.run([sys.executable, script], stdout=log, stderr=log, check=True)
        tables, page = (DATA / f"{part}.md").read_text(), DOCS / "speed.md"
        before, opening, rest = page.read_text().partition(f"<!-- {part} -->\n")
        page.write_text(before + opening + tables + rest[rest.index("<!-- end -->") :])
        print(tables)


main(sys.argv[1:] or list(PARTS))
