"""The whole TrajectoryGen component from an empty workdir, beside row-by-row Beam and the last release."""

import sys
import tempfile
import time
from functools import partial
from pathlib import Path

from harness import CORES, DATA, ITEMS, RELEASE, ROOT, ROWS, release_environment, run_measured, save
from synthetic import split_off_clicks, write_logs

BASELINE, ROUNDS = "Row-by-row Beam", 2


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


def row_by_row(logs: Path) -> tuple[str, float]:
    with tempfile.TemporaryDirectory(dir=DATA) as folder:
        return run_measured(
            *(sys.executable, Path(__file__).with_name("row_by_row.py"), logs / "*.csv", f"{folder}/out"),
            *(f"--direct_num_workers={CORES}", "--direct_running_mode=multi_processing"),
        )


def main() -> None:
    logs, component = (
        write_logs(DATA / f"logs-{ROWS}", ROWS, ITEMS),
        partial(run_measured, sys.executable, __file__),
    )
    checkout = DATA / RELEASE / "topk_reinforce"
    (checkout / DATA.relative_to(ROOT)).mkdir(parents=True, exist_ok=True)
    its_script = checkout / Path(__file__).relative_to(ROOT)
    works = {
        BASELINE: partial(row_by_row, logs),
        "The last release": partial(
            run_measured, sys.executable, its_script, logs, env=release_environment()
        ),
        "The last release, with the clicks in files of their own": partial(
            run_measured, sys.executable, its_script, *split_off_clicks(logs), env=release_environment()
        ),
        "Ours": partial(component, logs),
        "Ours, with the clicks in files of their own": partial(component, *split_off_clicks(logs)),
    }
    # They take turns, and each keeps its best, since a shared machine has slow spells.
    rounds = [{name: work() for name, work in works.items()} for _ in range(ROUNDS)]
    seconds = {name: min(float(each[name][0].split()[-1]) for each in rounds) for name in works}
    table = [["", "Rows a second", "Against the baseline", "Peak memory"]]
    for name, taken in seconds.items():
        memory = "" if name == BASELINE else f"{max(each[name][1] for each in rounds):.1f} GB"
        table.append([name, f"{ROWS / taken:,.0f}", f"{seconds[BASELINE] / taken:.1f}×", memory])
    save("ingest", table)


if __name__ == "__main__":
    run_component(*sys.argv[1:]) if sys.argv[1:] else main()
