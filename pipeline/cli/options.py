"""The arguments that several commands take."""

from pathlib import Path
from typing import Annotated

import typer

Logs = Annotated[
    list[str],
    typer.Argument(help="CSV, JSON Lines, Parquet or TFRecord files, folders or globs.", show_default=False),
]
Model = Annotated[str, typer.Argument(help="A workdir, a base path or a version.", show_default=False)]
Config = Annotated[Path | None, typer.Option("--config", help="A YAML file of settings.", show_default=False)]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="One setting; may be repeated.", show_default=False),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
StoreUrl = Annotated[
    str | None,
    typer.Option(
        metavar="URL",
        envvar="TOPK_STORE",
        help="Valkey or Redis, as redis://HOST:6379/0. [default: SQLite, in the folder]",
    ),
]
ExpireDays = Annotated[float, typer.Option(help="The store forgets a user who has been away this long.")]
Require = Annotated[
    list[str] | None,
    typer.Option(
        metavar="COLUMN=VALUE", help="Only items that match, by a column of catalogue.filters. != leaves out."
    ),
]
