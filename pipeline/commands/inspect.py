"""`topk inspect`"""

import dataclasses
import json

from ..terminal import printable, quietly
from .options import AsJson, Config, Logs, Overrides


def inspect(logs: Logs, config: Config = None, overrides: Overrides = None, as_json: AsJson = False) -> None:
    """Show how the logs are read, without training."""
    from ...components.logs.summary import inspect_logs
    from ..config import load_settings

    settings = load_settings(config, overrides or ())
    with quietly():
        summary = inspect_logs(logs, settings.columns, settings.logs)
    if as_json:
        print(json.dumps(dataclasses.asdict(summary), indent=2))
        return
    lines = [
        f"Rows        {summary.rows:,} ({summary.rejected_rows:,} rejected)",
        *(f"              {example}" for example in summary.rejects),
        f"Users       {summary.users:,}",
        f"Items       {summary.items:,}",
        f"Reward sum  {summary.reward_sum:,.10g}",
        f"Time        {summary.first_time} to {summary.last_time}",
        "Columns",
        *(f"  {role:<11} {reading}" for role, reading in summary.columns.items()),
    ]
    print(printable("\n".join(lines)))
