"""Prints the tables of docs/quality.md, which says where the data comes from.

python benchmarks/quality production worlds public --kuairand DIR --movielens DIR 2> benchmark.log
"""

import argparse
import os
import re
import tempfile
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np

from topk_reinforce.evaluation.report.tables import markdown_table

NEEDS = {
    "production": [],
    "visits": [],
    "attributes": [],
    "trial": [],
    "neighbours": ["movielens"],
    "titles": ["movielens", "titles"],
    "simulators": [],
    "amazon": ["amazon"],
    "retrains": [],
    "minutes": ["kuairand"],
    "long-watches": ["kuairand", "earlier"],
    "kuairec": ["kuairec"],
    "robustness": [],
    "worlds": [],
    "public": ["kuairand", "movielens"],
    "new-items": ["kuairand"],
    "ablations": [],
    "intervals": [],
    "returns": [],
    "loops": [],
    "gate": [],
}
THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "TF_NUM_INTRAOP_THREADS", "TF_NUM_INTEROP_THREADS")


def main() -> None:
    parser = argparse.ArgumentParser("benchmarks/quality", description=__doc__)
    parser.add_argument("parts", nargs="+", choices=NEEDS)
    parser.add_argument("--kuairand", type=Path, help="KuaiRand-Pure/data")
    parser.add_argument("--movielens", type=Path, help="ml-latest-small")
    parser.add_argument("--kuairec", type=Path, help="the positive pairs of the small matrix")
    parser.add_argument("--amazon", type=Path, help="Beauty.txt and Sports_and_Outdoors.txt")
    parser.add_argument("--earlier", type=Path, help="a Parquet file of KuaiRand's earlier impressions")
    parser.add_argument("--titles", type=Path, help="movies.csv with vectors, as docs/catalogue.md makes it")
    parser.add_argument("--rows", default="", help="a pattern for the rows to measure")
    parser.add_argument("--columns", default="", help="a pattern for the columns to measure")
    parser.add_argument("--models", help="keeps the trained models here, and reuses those that it finds")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    arguments = parser.parse_args()
    for name in {name for part in arguments.parts for name in NEEDS[part]}:
        if not (folder := getattr(arguments, name)) or not folder.exists():
            parser.error(f"Give --{name} the path of that data. docs/quality.md says where to get it.")

    # A process for each core is faster than a thread for each.
    os.environ.update(dict.fromkeys(THREADS, "1"))
    from contenders import MODELS
    from parts import PARTS, Options, logged

    options = Options(
        arguments.kuairand,
        arguments.movielens,
        arguments.kuairec,
        arguments.amazon,
        arguments.earlier,
        arguments.titles,
        arguments.rows,
    )
    with (
        tempfile.TemporaryDirectory() as scratch,
        ProcessPoolExecutor(arguments.processes, get_context("spawn")) as pool,
    ):
        os.environ[MODELS] = arguments.models or scratch
        started = [
            {
                name: [pool.submit(logged, name, column, seed) for seed in range(arguments.seeds)]
                for name, column in PARTS[part](options).items()
                if re.search(arguments.columns, name)
            }
            for part in arguments.parts
        ]
        for columns in started:
            print(table({name: [run.result() for run in runs] for name, runs in columns.items()}), flush=True)


def table(columns: dict[str, list[dict[str, float]]]) -> str:
    """Each cell is the mean over the seeds, and its standard error."""

    def cell(runs: list[dict[str, float]], row: str) -> str:
        if row not in runs[0]:
            return ""
        values = [run[row] for run in runs]
        digits = 4 if np.mean(list(runs[0].values())) < 0.15 else 3
        error = f" ± {np.std(values, ddof=1) / len(values) ** 0.5:.{digits}f}" if len(values) > 1 else ""
        return f"{np.mean(values):.{digits}f}{error}"

    rows = dict.fromkeys(row for runs in columns.values() for row in runs[0])
    cells = [[row, *(cell(runs, row) for runs in columns.values())] for row in rows]
    return markdown_table([["", *columns], *cells]) + "\n"


if __name__ == "__main__":
    main()
