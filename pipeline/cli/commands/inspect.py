"""`topk inspect`"""

import dataclasses
import json
import textwrap
from typing import TYPE_CHECKING, Any

from ...display import printable
from ..options import AsJson, Config, Logs, Overrides
from ..terminal import quietly

if TYPE_CHECKING:
    from ....ingest.inspection import LogSummary
    from ....steps.settings import Settings


def inspect(logs: Logs, config: Config = None, overrides: Overrides = None, as_json: AsJson = False) -> None:
    """Show how the logs, and any catalogue or table of users, are read, without training."""
    from ....ingest.catalogue.summary import inspect_catalogue
    from ....ingest.inspection import inspect_logs
    from ...config import load_settings

    settings = load_settings(config, overrides or ())
    with quietly():
        summary = inspect_logs(logs, settings.columns, settings.logs, settings.feedback)
        catalogue = inspect_catalogue(settings.catalogue, settings.columns.item, settings.logs)
        users = _users(settings) if settings.users.path else None
    if as_json:
        items = {"catalogue": dataclasses.asdict(catalogue)} if catalogue else {}
        print(
            json.dumps(
                dataclasses.asdict(summary) | items | ({"attributes": users} if users else {}), indent=2
            )
        )
        return
    fate = "dropped" if settings.logs.duplicates == "drop" else "kept; see logs.duplicates"
    lines = [
        f"Rows        {summary.rows:,} ({summary.rejected_rows:,} rejected)",
        *(f"              {example}" for example in summary.rejects),
        *(_join_lines(summary) if settings.feedback.is_separate or summary.feedback_columns else ()),
        f"Duplicates  {summary.duplicate_rows:,}" + (f" ({fate})" if summary.duplicate_rows else ""),
        f"Users       {summary.users:,}",
        f"Items       {summary.items:,}",
        f"Reward sum  {summary.reward_sum:,.10g}",
        f"Time        {summary.first_time} to {summary.last_time}",
        "Columns",
        *(f"  {role:<11} {reading}" for role, reading in summary.columns.items()),
        *["Feedback"] * bool(summary.feedback_columns),
        *(f"  {role:<11} {reading}" for role, reading in summary.feedback_columns.items()),
        *(
            [f"Catalogue   {catalogue.items:,} items ({catalogue.available:,} available)"]
            if catalogue
            else ()
        ),
        *(f"  {name:<11} {kind}" for name, kind in (catalogue.features.items() if catalogue else ())),
        *([f"Attributes  of {users['users']:,} users"] if users else ()),
        *(f"  {name:<11} {kind}" for name, kind in (users["features"].items() if users else ())),
        *(textwrap.fill(f"Note: {note}", 100, break_on_hyphens=False) for note in summary.notes),
    ]
    print(printable("\n".join(lines)))


def _users(settings: "Settings") -> dict[str, Any]:
    from ....ingest.catalogue.users import read_users

    table = read_users(settings.users, settings.columns.user, settings.logs)
    assert table
    return {"users": len(table.ids), "features": table.kinds}


def _join_lines(summary: "LogSummary") -> list[str]:
    return [
        f"Impressions {summary.impressions:,} ({summary.pending_rows:,} too recent to train on)",
        f"Reactions   {summary.joined_reactions:,} joined, {summary.repeated_reactions:,} repeated, "
        f"{summary.unmatched_reactions:,} unmatched",
        *[f"Retried     {summary.retried_rows:,} (replaced by a later answer)"] * bool(summary.retried_rows),
    ]
