"""`topk run`"""

import dataclasses
import json
import logging
import os
import shlex
import time
from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated

import typer

from ....common.storage import is_remote
from ....evaluation.report.tables import number
from ...display import printable
from ..options import AsJson, Config, Logs, Overrides
from ..terminal import quietly

if TYPE_CHECKING:
    from ....steps.settings import Settings
    from ...runners.local import RunResult

REFUSED = 3


def run(
    logs: Logs,
    workdir: Annotated[
        str, typer.Option(help="The folder or bucket for artifacts and pushed models.", show_default=False)
    ],
    config: Config = None,
    overrides: Overrides = None,
    force: Annotated[bool, typer.Option("--force", help="Train even if nothing is new.")] = False,
    as_json: AsJson = False,
) -> None:
    """Train on impression logs, and push the model if it passes the gate."""
    from ...config import load_settings

    result = run_quietly(logs, workdir, load_settings(config, overrides or ()), force)
    if as_json:
        print(json.dumps(dataclasses.asdict(result), indent=2))
    if result.skipped:
        typer.echo(result.skipped, err=as_json)
    elif not as_json:
        print(summarise(result, workdir))
        if result.pushed:
            print(
                "\nNext:",
                shlex.join(["topk", "recommend", workdir, "--logs", logs[0], "--output", "slates.csv"]),
            )
    exit_if_refused(result)


def run_quietly(logs: Sequence[str], workdir: str, settings: "Settings", force: bool) -> "RunResult":
    from ....steps.workdir import Workdir
    from ...runners.local import check_inputs, run_local

    # Bad input should leave no workdir behind. Its warnings come again in the run itself.
    logging.disable(logging.WARNING)
    try:
        check_inputs(logs, workdir, settings)
    finally:
        logging.disable(logging.NOTSET)
    with quietly(f"{Workdir.open(workdir).logs}/{time.strftime('%Y%m%dT%H%M%SZ.log', time.gmtime())}"):
        return run_local(logs, workdir, settings, force=force)


def summarise(result: "RunResult", workdir: str) -> str:
    from ....evaluation.results import VERDICT, Verdict

    assert result.report and result.status_page
    evaluation = Verdict.read(f"{os.path.dirname(result.report)}/{VERDICT}").evaluation
    served_at = os.path.join(workdir, "serving")
    refused = "Refused; nothing was pushed"
    lines = [
        f"Pushed version {result.version} to {served_at}" if result.pushed else refused,
        f"  Data     {result.rows:,} rows, {result.users:,} users, {result.items:,} items",
    ]
    lines += [f"  Drift    {finding}" for finding in result.drift]
    if result.warm_started:
        lines.append(
            f"  Start    warm, from the model in service; {result.files_read:,} new or changed files"
        )
        lines.append(f"  {'Update' if result.kind == 'update' else 'Full':<8} {result.why}")
    if result.withdrawn_items:
        lines.append(f"  Out      {result.withdrawn_items:,} items are withdrawn from every version")
    if result.expired_rows:
        lines.append(f"  Window   {result.expired_rows:,} rows are older")
    if result.heavy_user_rows:
        lines.append(f"  Left out {result.heavy_user_rows:,} rows, of users who would outweigh the others")
    if result.duplicate_rows:
        lines.append(
            f"  Copies   {result.duplicate_rows:,} rows repeat another; logs.duplicates decides their use"
        )
    if result.rejects:
        lines.append(f"  Rejects  {result.rejected_rows:,} rows, listed in {short_path(result.rejects)}")
    if evaluation and (estimate := evaluation.estimate):
        if estimate.supported:
            lines.append(
                f"  Reward   {estimate} per slot if served next; {number(estimate.logged, 4)} in the logs"
            )
            if later := evaluation.long_term:
                lines.append(f"           {later} with what it leads to later")
        else:
            lines.append(
                f"  Reward   These logs cannot support an estimate. {evaluation.off_policy.doubts[0]}"
            )
            lines.append("           A live test can: `topk trial start` sets two versions side by side.")
    lines.append(
        "  Time     " + ", ".join(f"{step} {seconds:.0f}s" for step, seconds in result.seconds.items())
    )
    lines.append(f"  Report   {short_path(result.report)}")
    lines.append(f"  Status   {short_path(result.status_page)}")
    return printable("\n".join(lines))


def exit_if_refused(result: "RunResult") -> None:
    if not result.pushed and not result.skipped:
        from ....evaluation.results import refusal_text

        typer.echo(
            printable(f"The gate refused the model. {refusal_text(result.reasons, result.refused_in_a_row)}"),
            err=True,
        )
        raise typer.Exit(REFUSED)


def short_path(path: str) -> str:
    return path if is_remote(path) else min(path, os.path.relpath(path), key=len)
