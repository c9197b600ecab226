"""`topk evaluate`"""

import json
from pathlib import Path
from typing import Annotated

import typer

from ....common.progress import report_step
from ...output import check_writable
from ..options import AsJson, Config, Logs, Model, Overrides
from ..terminal import quietly


def evaluate(
    model: Model,
    logs: Logs,
    report: Annotated[
        Path | None, typer.Option(help="Also write an HTML report here.", show_default=False)
    ] = None,
    config: Config = None,
    overrides: Overrides = None,
    as_json: AsJson = False,
) -> None:
    """Estimate what a pushed model would have earned on some logs."""
    from ...config import read_choices, settings_from

    choices = read_choices(config, overrides or ())
    feedback = settings_from(choices).feedback.path
    check_writable(report, keep=[*logs, *filter(None, [feedback])])
    with quietly():
        report_step("start")
        from ....serving.releases.loading import ServedModel
        from ...library.call import scratch_call
        from ...library.report import evaluate_on_logs

        with scratch_call() as call:
            found = evaluate_on_logs(ServedModel.load(model), logs, choices, call.scratch)
        if report:
            found.save(report)
    print(json.dumps(found.to_dict(), indent=2) if as_json else found)
