"""`topk inspect`"""

import dataclasses
import json
import textwrap

from ...display import printable
from ..options import AsJson, Config, Logs, Overrides
from ..terminal import quietly


def inspect(logs: Logs, config: Config = None, overrides: Overrides = None, as_json: AsJson = False) -> None:
    """Show how the logs are read, without training."""
    from ....ingest.logs.summary import inspect_logs
    from ...config import load_settings

    settings = load_settings(config, overrides or ())
    with quietly():
        summary = inspect_logs(logs, settings.columns, settings.logs)
    if as_json:
        print(json.dumps(dataclasses.asdict(summary), indent=2))
        return
    fate = "dropped" if settings.logs.duplicates == "drop" else "kept; see logs.duplicates"
    lines = [
        f"Rows        {summary.rows:,} ({summary.rejected_rows:,} rejected)",
        *(f"              {example}" for example in summary.rejects),
        f"Duplicates  {summary.duplicate_rows:,}" + (f" ({fate})" if summary.duplicate_rows else ""),
        f"Users       {summary.users:,}",
        f"Items       {summary.items:,}",
        f"Reward sum  {summary.reward_sum:,.10g}",
        f"Time        {summary.first_time} to {summary.last_time}",
        "Columns",
        *(f"  {role:<11} {reading}" for role, reading in summary.columns.items()),
        *(textwrap.fill(f"Note: {note}", 100, break_on_hyphens=False) for note in summary.notes),
    ]
    print(printable("\n".join(lines)))
