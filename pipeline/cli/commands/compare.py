"""`topk compare`"""

import json
from datetime import datetime
from pathlib import Path
from typing import Annotated

import typer

from ....common.errors import InputError
from ...display import printable
from ...output import check_writable, write_whole
from ..options import AsJson, Config, Logs, Overrides
from ..terminal import quietly
from .run import REFUSED


def compare(
    logs: Logs,
    control: Annotated[str | None, typer.Option(metavar="NAME", help="The arm to compare with.")] = None,
    workdir: Annotated[
        str | None, typer.Option(help="Takes the control and the split from its trial.")
    ] = None,
    split: Annotated[
        str | None, typer.Option(metavar="A=0.9,B=0.1", help="The intended shares. [default: equal]")
    ] = None,
    since: Annotated[datetime | None, typer.Option(metavar="DATE", help="When it began, in UTC.")] = None,
    until: Annotated[datetime | None, typer.Option(metavar="DATE", help="When it ended, in UTC.")] = None,
    detect: Annotated[float, typer.Option(help="Say how long it would take to see this lift.")] = 0.02,
    report: Annotated[Path | None, typer.Option(help="Also write an HTML page here.")] = None,
    config: Config = None,
    overrides: Overrides = None,
    as_json: AsJson = False,
) -> None:
    """Read an A/B test: each arm's lift in reward per user, and the verdict."""
    from ...config import read_choices

    try:
        pairs = [pair.rpartition("=") for pair in split.split(",")] if split else []
        shares: dict[object, float] = {arm.strip(): float(share.removesuffix("%")) for arm, _, share in pairs}
    except ValueError:
        raise InputError("Write --split as ARM=SHARE for each arm, such as old=0.9,new=0.1.") from None
    check_writable(report, keep=logs)
    with quietly():
        from ...library.compare import compare

        choices = read_choices(config, overrides or ())
        found = compare(
            logs, control, choices, split=shares, since=since, until=until, detect=detect, workdir=workdir
        )
        if report:
            write_whole(report, found.to_html())
    print(json.dumps(found.to_dict(), indent=2) if as_json else printable(str(found)))
    if found.refusals:
        raise typer.Exit(REFUSED)
