"""`topk evaluate`"""

import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ....common.progress import report_step
from ..options import AsJson, Config, Logs, Model, Overrides
from ..output import check_writable, write_whole
from ..terminal import quietly

if TYPE_CHECKING:
    from ....evaluation.results import Evaluation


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
    settings_from(choices)
    check_writable(report, keep=logs)
    with quietly(), tempfile.TemporaryDirectory(prefix="topk-") as scratch:
        report_step("start")
        from ....evaluation.report.page import render_report
        from ...library.offline import evaluate_on_logs

        evaluation, data = evaluate_on_logs(model, logs, choices, scratch)
        if report:
            write_whole(report, render_report(evaluation, data))
    print(evaluation.model_dump_json(indent=2) if as_json else _describe(evaluation))


def _describe(evaluation: "Evaluation") -> str:
    reward = evaluation.off_policy
    lines = [
        f"Slates of {evaluation.k}, on {evaluation.impressions:,} impressions of {evaluation.users:,} users",
        *evaluation.notes,
        f"\nReward per slot, with 95% intervals ({reward.behaviour} propensities)",
        *([] if reward.supported else ["  These logs cannot support an estimate."]),
        *(f"  {doubt}" for doubt in reward.doubts),
        *(f"  {name:<28}{estimate}" for name, estimate in reward.estimates().items()),
        f"  {'Logging policy':<28}{reward.logged_reward}",
        f"  {'Effective sample size':<28}{reward.effective_sample_size:,.0f}",
        f"\n{'Agreement with the logs':<30}{'model':<9}most popular",
    ]
    for key, name in evaluation.ranking.names(evaluation.k).items():
        ours, popular = getattr(evaluation.ranking, key), getattr(evaluation.popularity_baseline, key)
        lines.append(f"  {name:<28}{ours:<9.4f}{popular:.4f}")
    if beta := evaluation.calibration:
        lines.append(
            f"\nBehaviour model: calibration error {beta.error:.1%}; log loss {beta.log_loss:.3f}, "
            f"against {beta.popularity_log_loss:.3f} for item counts"
        )
    return "\n".join(lines)
