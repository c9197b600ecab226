"""`topk similar` and `topk vectors`"""

import sys
from pathlib import Path
from typing import Annotated

import typer

from ....common import storage
from ....common.errors import InputError
from ....common.spreadsheets import as_text
from ...display import printable
from ...output import check_writable, write_whole
from ..options import Config, Model, Overrides, Require
from ..terminal import quietly


def similar(
    model: Model,
    items: Annotated[list[str], typer.Argument(help="Their ids.", show_default=False)],
    k: Annotated[int, typer.Option(min=1, help="How many for each item.")] = 10,
    require: Require = None,
) -> None:
    """List the items that are most like these, as CSV."""
    with quietly():
        from ...library.recommender import Recommender

        found = Recommender(model).similar_items(items, k, require=require or ())
    text = found.assign(**{x: found[x].map(as_text) for x in ("item_id", "similar_id")}).to_csv(index=False)
    sys.stdout.write(printable(text) if sys.stdout.isatty() else text)


def vectors(
    model: Model,
    output: Annotated[Path, typer.Option(help="A .parquet file.", show_default=False)],
    logs: Annotated[list[str] | None, typer.Option(help="Logs whose users' vectors are wanted.")] = None,
    config: Config = None,
    overrides: Overrides = None,
) -> None:
    """Write the items' vectors, or with --logs the users'."""
    from ...config import read_choices

    if output.suffix.lower() not in (".parquet", ".pq"):
        raise InputError(f"Vectors are written as Parquet. Name a file such as {output.stem}.parquet.")
    check_writable(output, keep=logs or [])
    with storage.scratch_folder() as scratch:
        with quietly():
            from ...library.recommender import Recommender

            loaded, choices = Recommender(model), read_choices(config, overrides or ())
            table = (
                loaded.user_vectors(logs, settings=choices, progress=False) if logs else loaded.item_vectors()
            )
            table.to_parquet(written := Path(scratch, "vectors"), index=False)
        with written.open("rb") as file:
            write_whole(output, file, private=bool(logs))
    typer.echo(printable(f"Wrote {len(table):,} vectors to {output}"), err=True)
