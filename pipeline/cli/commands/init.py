"""`topk init`"""

import logging
import math
import re
import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
import yaml

from ....common.errors import InputError
from ...display import printable
from ..options import Logs, Overrides
from ..terminal import quietly

if TYPE_CHECKING:
    from ....ingest.logs.detection.guessing import Guess
    from ...settings import Settings

_MEANINGS = {
    "user": "who was shown the item; with null, nobody has a history",
    "item": "what was shown: an id, or a page's list of ids",
    "timestamp": "when it was shown",
    "reward": "what it earned: a column, a sum such as click + 2*like, or null for 1 a row or listed click",
    "reward_values": "what each event is worth; rows with other events are rejected",
    "clicked": "the items of the page that were clicked",
    "context": "categories that are known before recommending",
    "request": "the page that showed the item",
    "propensity": "the logged probability of showing the item",
    "position": "the item's place on its page; its effect is learned, and left out in serving",
}


def init(
    logs: Logs,
    output: Annotated[Path, typer.Option(help="The config file to write.")] = Path("topk.yaml"),
    force: Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")] = False,
    overrides: Overrides = None,
) -> None:
    """Guess the columns of the logs, and write a config file. What --set gives is kept."""
    from ....ingest.logs.detection.guessing import guess_columns
    from ....ingest.logs.files import find_files
    from ...config import read_choices, settings_from

    if not force and output.is_file() and output.stat().st_size:
        raise InputError(f"{output} exists. Name another file with --output, or replace it with --force.")
    choices = read_choices(None, overrides or ())
    chosen = settings_from(choices)
    with quietly():
        guess = guess_columns(find_files(logs), chosen.columns, chosen.logs)
        settings = settings_from(
            {**choices, **{f"columns.{key}": name for key, name in guess.columns.items()}}
        )
        _try_out(logs, guess, settings)
    text = config_text(guess, settings)
    try:
        output.write_text(text, encoding="utf-8")
    except OSError as error:
        raise InputError(f"Cannot write {output}: {error.strerror}. Name another with --output.") from None
    print(text, end="")
    given = shlex.join([*logs, "--config", str(output)])
    steps = f"  topk inspect {given}\n  topk run {given} --workdir work"
    typer.echo(printable(f"\nWrote {output}. Check the guesses, then train:\n{steps}"), err=True)


def _try_out(logs: Sequence[str], guess: "Guess", settings: "Settings") -> None:
    """Reads every header and one file's first rows, so that a config that cannot work is not written."""
    from ....ingest.logs.plan import plan_logs
    from ....ingest.logs.reader import read_part
    from ....ingest.logs.rejects import check_rejected_share, describe_rejects

    parts = plan_logs(logs, settings.columns, settings.logs)
    batch = next(read_part(next((part for part in parts if part.path == guess.path), parts[0])))
    used, rejected = len(batch.impressions), len(batch.rejects)
    warnings = list(guess.warnings)
    try:
        check_rejected_share(used + rejected, rejected, describe_rejects(batch.rejects), settings.logs)
    except InputError as error:
        if not used:
            raise
        warnings.append(f"At the start of the logs, {error}")
    for warning in warnings:
        logging.getLogger(__name__).warning("%s", warning)


def config_text(guess: "Guess", settings: "Settings") -> str:
    sections = settings.model_dump(mode="json", exclude_unset=True)
    lines = ["# Guessed by topk init. To check it: topk inspect LOGS --config THIS_FILE", "columns:"]
    for role, value in sections.pop("columns").items():
        others = ", ".join(map(_yaml, guess.alternatives.get(role, [])[:5]))
        lines += [f"  # {_MEANINGS[role]}", f"  {role}: {_yaml(value)}" + (others and f"  # or {others}")]
    if guess.contexts:
        lines += [f"  # {_MEANINGS['context']}", f"  # context: {_yaml(guess.contexts[:8])}"]
    for name, section in sections.items():
        if isinstance(section, Mapping):
            lines += [f"{name}:", *(f"  {key}: {_yaml(value)}" for key, value in section.items())]
        else:
            lines.append(f"{name}: {_yaml(section)}")
    return "\n".join(lines) + "\n"


def _yaml(value: Any) -> str:
    """On one line. Names come from the logs, so all but the plainest are quoted."""
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{_yaml(key)}: {_yaml(each)}" for key, each in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_yaml, value)) + "]"
    if not isinstance(value, str):
        return "null" if value is None else str(value).lower().removesuffix(".0")
    if re.fullmatch(r"[A-Za-z][\w.]+", value, re.ASCII) and yaml.safe_load(value) == value:
        return value
    return yaml.safe_dump(value, default_style='"', allow_unicode=value.isprintable(), width=math.inf).strip()
