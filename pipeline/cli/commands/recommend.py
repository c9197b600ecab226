"""`topk recommend`"""

import csv
import io
import shutil
import sys
from collections.abc import Iterable
from datetime import datetime
from pathlib import Path
from typing import Annotated

import typer

from ....common import storage
from ....common.errors import InputError
from ....common.progress import report_step
from ...display import printable
from ...output import check_writable, write_whole
from ..options import Config, Model, Overrides, Require
from ..terminal import quietly


def recommend(
    model: Model,
    logs: Annotated[list[str] | None, typer.Option(help="Logs whose users each get a slate.")] = None,
    history: Annotated[str | None, typer.Option(help="One user's items, oldest first: a,b,c")] = None,
    k: Annotated[int | None, typer.Option(min=1, help="Items in a slate. [default: the model's]")] = None,
    output: Annotated[
        Path | None, typer.Option(help="A .csv or .parquet file. [default: standard output]")
    ] = None,
    context: Annotated[
        list[str] | None, typer.Option(metavar="COLUMN=VALUE", help="The request's context.")
    ] = None,
    attribute: Annotated[
        list[str] | None, typer.Option(metavar="COLUMN=VALUE", help="Of the user whose --history is given.")
    ] = None,
    require: Require = None,
    at_most: Annotated[
        list[str] | None, typer.Option(metavar="COLUMN=N", help="At most N items of any one value.")
    ] = None,
    include: Annotated[str | None, typer.Option(help="Rank only these items: a,b,c")] = None,
    time: Annotated[
        datetime | None,
        typer.Option(
            metavar="DATE", help="When they will be shown, in UTC. [default: the latest visit goes on]"
        ),
    ] = None,
    greedy: Annotated[bool, typer.Option("--greedy", help="The best items only; do not explore.")] = False,
    include_seen: Annotated[bool, typer.Option("--include-seen", help="Allow items of the history.")] = False,
    seed: Annotated[int | None, typer.Option(min=0, help="Makes the sampling repeatable.")] = None,
    as_examples: Annotated[
        bool,
        typer.Option("--as-examples", help="Write the requests, as TFRecord for BulkInferrer, not slates."),
    ] = False,
    config: Config = None,
    overrides: Overrides = None,
) -> None:
    """Recommend for every user in some logs, or for one history."""
    from ....serving.arguments import Options, histories_of
    from ...config import read_choices, settings_from

    choices, is_one = read_choices(config, overrides or ()), history is not None or bool(attribute)
    if (is_one and logs) or not (is_one or logs or choices.get("users.path")):
        raise InputError("Give either --logs FILE, for every user in it, or --history a,b,c for one user.")
    if not all("=" in pair for pair in (*(context or ()), *(attribute or ()))):
        raise InputError("Write --context and --attribute as COLUMN=VALUE.")
    caps = [pair.partition("=") for pair in at_most or ()]
    if not all(most.strip().isdecimal() for _, _, most in caps):
        raise InputError("Write --at-most as COLUMN=N, such as genre=2.")
    if as_examples and not output:
        raise InputError("--as-examples writes a TFRecord file. Name it with --output.")
    options = Options.of(
        k=k,
        greedy=greedy,
        include_seen=include_seen or None,
        context=dict(pair.split("=", 1) for pair in context or ()),
        seed=seed,
        require=require,
        include=None if include is None else _ids(include),
        time_ms=time,
        at_most={column: int(most) for column, _, most in caps},
    )
    chosen = settings_from(choices)
    check_writable(output, keep=[*(logs or ()), *filter(None, [chosen.feedback.path, chosen.users.path])])
    with storage.scratch_folder() as scratch:
        written = Path(scratch, f"output{output.suffix if output else ''}")
        with quietly():
            report_step("start")
            from ....serving.predictor import Predictor
            from ....serving.releases.loading import ServedModel
            from ....serving.users import Users
            from ...library.reading import reading_settings
            from ...library.slate_files import write_requests, write_slates
            from ...library.slates import read_users_of, requests_for, slate_tables

            served = ServedModel.load(model)
            report_step("recommend")
            groups: Iterable[Users] = [Users.of(histories_of([_ids(history or "")]), [attribute or []])]
            if not is_one:
                reading = reading_settings(logs or [], served.manifest.settings, choices)
                groups = read_users_of(logs or [], reading, served.manifest.contexts)
            if as_examples:
                users = write_requests(requests_for(groups, options), str(written))
            else:
                users = write_slates(slate_tables(Predictor(served), groups, options), str(written))
        with written.open("rb") as file:
            if output:
                write_whole(output, file, private=True)
                made = "requests" if as_examples else "slates"
                typer.echo(printable(f"Wrote {made} for {users:,} users to {output}"), err=True)
            elif sys.stdout.isatty():
                sys.stdout.writelines(printable(line.decode()) for line in file)
            else:
                shutil.copyfileobj(file, sys.stdout.buffer)


def _ids(text: str) -> list[str]:
    """One CSV row, so an id that holds a comma can be quoted."""
    rows = csv.reader(io.StringIO(text), skipinitialspace=True)
    return [item for row in rows for item in row]
