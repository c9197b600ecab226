"""`topk recommend`"""

import csv
import io
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ....common.errors import InputError
from ....common.progress import report_step
from ...display import printable
from ...output import check_writable, write_whole
from ..options import Config, Model, Overrides
from ..terminal import quietly

if TYPE_CHECKING:
    from ....serving.arguments import Recommendation


def recommend(
    model: Model,
    logs: Annotated[list[str] | None, typer.Option(help="Logs whose users each get a slate.")] = None,
    history: Annotated[str | None, typer.Option(help="One user's items, oldest first: a,b,c")] = None,
    k: Annotated[int | None, typer.Option(min=1, help="Items in a slate. [default: the model's]")] = None,
    output: Annotated[
        Path | None, typer.Option(help="The CSV file to write. [default: standard output]")
    ] = None,
    context: Annotated[
        list[str] | None, typer.Option(metavar="COLUMN=VALUE", help="The request's context.")
    ] = None,
    require: Annotated[
        list[str] | None,
        typer.Option(metavar="COLUMN=VALUE", help="Only items that match, by a column of catalogue.filters."),
    ] = None,
    include: Annotated[str | None, typer.Option(help="Rank only these items: a,b,c")] = None,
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
    from ....serving.arguments import Event, terms_of
    from ...config import read_choices, settings_from

    if (history is None) == (not logs):
        raise InputError("Give either --logs FILE, for every user in it, or --history a,b,c for one user.")
    if not all("=" in pair for pair in context or ()):
        raise InputError("Write --context as COLUMN=VALUE.")
    if as_examples and not output:
        raise InputError("--as-examples writes a TFRecord file. Name it with --output.")
    options: dict[str, Any] = {
        "k": k,
        "greedy": greedy,
        "include_seen": include_seen or None,
        "context": dict(pair.split("=", 1) for pair in context or ()),
        "seed": seed,
        "require": terms_of(require or ()),
        "include": None if include is None else _ids(include),
    }
    choices = read_choices(config, overrides or ())
    feedback = settings_from(choices).feedback.path
    check_writable(output, keep=[*(logs or ()), *filter(None, [feedback])])
    with quietly():
        report_step("start")
        from ....serving.predictor import Predictor
        from ....serving.releases.loading import ServedModel
        from ...library.reading import reading_settings
        from ...library.slates import read_histories, warn_of_unknown_items, write_requests

        served = ServedModel.load(model)
        recommender, manifest = Predictor(served), served.manifest
        report_step("recommend")
        histories = {"": list(map(Event, _ids(history or "")))}
        if logs:
            histories = read_histories(
                logs, reading_settings(logs, manifest.settings, choices), manifest.contexts
            )
        warn_of_unknown_items(histories, recommender.items)
        if not as_examples:
            slates = recommender.recommend(list(histories.values()), **options)
    if as_examples:
        write_requests(histories, options, str(output))
        typer.echo(printable(f"Wrote requests for {len(histories):,} users to {output}"), err=True)
        return
    text = _as_csv(dict(zip(histories, slates, strict=True)))
    if output:
        write_whole(output, text)
        typer.echo(printable(f"Wrote slates for {len(slates):,} users to {output}"), err=True)
    elif sys.stdout.isatty():
        print(printable(text), end="")
    else:
        sys.stdout.buffer.write(text.encode())


def _ids(text: str) -> list[str]:
    """One CSV row, so an id that holds a comma can be quoted."""
    rows = csv.reader(io.StringIO(text), skipinitialspace=True)
    return [item.strip() for row in rows for item in row if item.strip()]


def _as_csv(slates: "Mapping[str, list[Recommendation]]") -> str:
    """Ids are written as they are, so that they join back to the logs."""
    from ...library.slates import SLATE_COLUMNS

    text = io.StringIO()
    # The csv module quotes a carriage return only if it is part of the line ending.
    has_return = any(
        "\r" in user or any("\r" in place.item for place in slate) for user, slate in slates.items()
    )
    writer = csv.writer(text, lineterminator="\r\n" if has_return else "\n")
    writer.writerow(SLATE_COLUMNS)
    for user, slate in slates.items():
        for rank, (item, score, propensity) in enumerate(slate, 1):
            writer.writerow([user, rank, item, f"{score:.7g}", f"{propensity:.7g}"])
    return text.getvalue()
