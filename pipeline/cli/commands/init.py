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
    from ....ingest.proposals.columns import Proposal
    from ....steps.settings import Settings

_MEANINGS = {
    "user": "who was shown the item; with null, nobody has a history",
    "item": "what was shown: an id, or a page's list of ids",
    "timestamp": "when it was shown",
    "reward": "what it earned: a column, SQL such as click + 2*like, or null for 1 a row or listed click",
    "reward_values": "what each event is worth; rows with other events are rejected",
    "clicked": "the items of the page that were clicked",
    "context": "categories that are known before recommending",
    "request": "the page that showed the item",
    "propensity": "the logged probability of showing the item",
    "position": "the item's place on its page; its effect is learned, and left out in serving",
    "session": "stands in for a user who is anonymous or empty",
    "logs.anonymous_users": "the user ids that stand for nobody",
    "logs.day_first": "whether 01/02/2024 is 1 February",
    "logs.decimal": "the decimal mark",
    "logs.list_separator": "what separates the members of a list",
    "feedback.path": "the files of reactions, which are joined to their impressions",
    "feedback.impressions": "the events that are impressions; all others are reactions to them",
    "feedback.reward_values": "what each reaction is worth; rows with other events are rejected",
}
_ROWS_SHOWN = 5
_BLANKS = {"request": "", "propensity": 0, "position": -1, "version": 0}
_OWN_REWARD = "what it earned besides its reactions: a column, or null for nothing"


def init(
    logs: Logs,
    output: Annotated[Path, typer.Option(help="The config file to write.")] = Path("topk.yaml"),
    force: Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")] = False,
    overrides: Overrides = None,
) -> None:
    """Propose the columns of the logs, and write a config file. What --set gives is kept."""
    from ...config import read_choices

    if not force and output.is_file() and output.stat().st_size:
        raise InputError(f"{output} exists. Name another file with --output, or replace it with --force.")
    choices = read_choices(None, overrides or ())
    with quietly():
        proposal, settings = _propose(logs, choices)
        settings, rows = _try_out(logs, proposal, settings)
    text = config_text(proposal, settings)
    try:
        output.write_text(text, encoding="utf-8")
    except OSError as error:
        raise InputError(f"Cannot write {output}: {error.strerror}. Name another with --output.") from None
    print(text, end="")
    given = shlex.join([*logs, "--config", str(output)])
    steps = f"  topk inspect {given}\n  topk run {given} --workdir work"
    typer.echo(printable(f"\nThe first rows, as they will be read:\n{rows}\n"), err=True)
    typer.echo(printable(f"Wrote {output}. Check it, then train:\n{steps}"), err=True)


def _propose(logs: Sequence[str], choices: Mapping[str, Any]) -> "tuple[Proposal, Settings]":
    from ....ingest.logs.inputs import find_inputs
    from ....ingest.proposals.columns import propose_columns
    from ....ingest.proposals.reactions import propose_impressions, propose_path, propose_reaction_values
    from ....ingest.tables.files import find_files
    from ...config import settings_from

    choices, chosen = dict(choices), settings_from(choices)
    is_open = "feedback.path" not in choices and not chosen.feedback.impressions
    if (
        is_open
        and not chosen.logs.query
        and (path := propose_path(find_files(logs), chosen.columns, chosen.logs))
    ):
        choices["feedback.path"] = path
    feedback = settings_from(choices).feedback
    files = find_inputs(logs, chosen.logs, feedback)
    proposal = propose_columns(files, chosen.columns, chosen.logs, feedback)
    choices |= {f"columns.{key}": name for key, name in proposal.columns.items()}
    choices |= {f"logs.{key}": value for key, value in proposal.options.items()}
    reading = files, settings_from(choices).columns, settings_from(choices).logs, feedback
    if "feedback.impressions" not in choices and (events := propose_impressions(*reading)):
        choices["feedback.impressions"] = events
    if values := propose_reaction_values(*reading):
        choices["feedback.reward_values"] = values
        proposal.warnings.append("The worth of each reaction is a guess. Check feedback.reward_values.")
    return proposal, settings_from(choices)


def _try_out(logs: Sequence[str], proposal: "Proposal", settings: "Settings") -> "tuple[Settings, str]":
    """Reads every header and one file's first rows, so that a config that cannot work is not written.

    It gives the settings with what later files may not show, and those rows as text.
    """
    from ....ingest.catalogue.reader import read_catalogue
    from ....ingest.logs.parts import read_part
    from ....ingest.logs.plan import plan_logs
    from ....ingest.logs.rejects import check_rejected_share, describe_rejects
    from ....ingest.values.dates import iso_time

    parts = plan_logs(logs, settings.columns, settings.logs, settings.feedback)
    read_catalogue(settings.catalogue, settings.columns.item, settings.logs)
    batch = next(read_part(next((part for part in parts if part.path == proposal.path), parts[0])))
    used, rejected = len(batch.impressions) + len(batch.reactions), len(batch.rejects)
    warnings = list(proposal.warnings)
    try:
        check_rejected_share(used + rejected, rejected, describe_rejects(batch.rejects), settings.logs)
    except InputError as error:
        if not used:
            raise
        warnings.append(f"At the start of the logs, {error}")
    for warning in warnings:
        logging.getLogger(__name__).warning("%s", warning)
    shown: dict[str, set[Any]] = {
        "day_first": {part.time.day_first for part in parts if part.time.is_order_known},
        "decimal": {{",": "comma", ".": "point"}[part.decimal] for part in parts if part.decimal},
    }
    settled = {key: min(found) for key, found in shown.items() if len(found) == 1 and found != {"point"}}
    rows = batch.impressions[:_ROWS_SHOWN].to_pandas()
    rows["time"] = rows["time"].map(iso_time)
    rows = rows.rename(columns={f"context_{n}": name for n, name in enumerate(settings.columns.context)})
    unused = [
        name for name, blank in _BLANKS.items() if name in rows and (rows[name] == blank).all(axis=None)
    ]
    text = rows.drop(columns=unused).to_string(index=False, max_colwidth=40)
    return settings.model_copy(update={"logs": settings.logs.model_copy(update=settled)}), text


def config_text(proposal: "Proposal", settings: "Settings") -> str:
    sections = settings.model_dump(mode="json", exclude_unset=True)
    lines = ["# Proposed by topk init. To check it: topk inspect LOGS --config THIS_FILE", "columns:"]
    for role, value in sections.pop("columns", {}).items():
        others = ", ".join(map(_yaml, proposal.alternatives.get(role, [])[:5]))
        meaning = _OWN_REWARD if role == "reward" and settings.feedback.path else _MEANINGS[role]
        if role == "reward" and value == settings.columns.item:
            meaning = "what it earned: the number that each item ends in, as in N12-1"
        lines += [f"  # {meaning}", f"  {role}: {_yaml(value)}" + (others and f"  # or {others}")]
    if proposal.contexts:
        lines += [f"  # {_MEANINGS['context']}", f"  # context: {_yaml(proposal.contexts[:8])}"]
    for name, section in sections.items():
        if isinstance(section, Mapping):
            lines += [f"{name}:"] * bool(section)
            for key, value in section.items():
                meaning = _MEANINGS.get(f"{name}.{key}", "")
                lines += [*[f"  # {meaning}"] * bool(meaning), f"  {key}: {_yaml(value)}"]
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
