"""The whole TrajectoryGen component from an empty workdir, beside row-by-row Beam."""

import sys
import tempfile
import time
from pathlib import Path

from harness import COMPARISON, CORES, DATA, ITEMS, ROWS, run_measured, save
from synthetic import split_off_clicks, write_logs


def run_component(logs: str, clicks: str | None = None) -> None:
    from topk_reinforce.components.trajectory_gen import TrajectoryGen
    from topk_reinforce.pipeline import Settings

    # isort: split
    from tfx import v1 as tfx

    with tempfile.TemporaryDirectory(dir=DATA) as folder:
        started, settings = time.perf_counter(), Settings(feedback={"path": clicks})
        pipeline = tfx.dsl.Pipeline(
            "ingest",
            folder,
            components=[TrajectoryGen(logs, settings, folder)],
            metadata_connection_config=tfx.orchestration.metadata.sqlite_metadata_connection_config(
                f"{folder}/db"
            ),
        )
        tfx.orchestration.LocalDagRunner().run(pipeline)
        print(time.perf_counter() - started)


def main() -> None:
    scaling, seconds = [["Rows", "Items", "Seconds", "Peak memory"]], {}
    for rows, items in [(ROWS // 10, ITEMS // 10), (ROWS, ITEMS)]:
        output, memory = run_measured(
            sys.executable, __file__, write_logs(DATA / f"logs-{rows}", rows, items)
        )
        seconds[rows] = float(output)
        scaling.append([f"{rows:,}", f"{items:,}", f"{seconds[rows]:.1f}", f"{memory:.1f} GB"])
    with tempfile.TemporaryDirectory(dir=DATA) as folder:
        output, _ = run_measured(
            *(
                sys.executable,
                Path(__file__).with_name("row_by_row.py"),
                DATA / f"logs-{ROWS}/*.csv",
                f"{folder}/out",
            ),
            *(f"--direct_num_workers={CORES}", "--direct_running_mode=multi_processing"),
        )
    theirs = ROWS / float(output.split()[-1])
    joined, _ = run_measured(sys.executable, __file__, *split_off_clicks(DATA / f"logs-{ROWS}"))
    speeds = {
        f"Ingest {ROWS:,} rows": ROWS / seconds[ROWS],
        "The same, with the clicks in files of their own": ROWS / float(joined),
    }
    comparison = [
        [work, f"{ours:,.0f} rows/s", f"{theirs:,.0f} rows/s", f"{ours / theirs:.1f}× as fast"]
        for work, ours in speeds.items()
    ]
    save("ingest", [COMPARISON, *comparison], scaling)


if __name__ == "__main__":
    run_component(*sys.argv[1:]) if sys.argv[1:] else main()
