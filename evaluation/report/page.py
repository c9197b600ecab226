"""The report: one HTML page that needs no other file."""

import base64
from collections.abc import Sequence
from pathlib import Path

import jinja2
from matplotlib.figure import Figure

from ...models.data.corpus import CorpusSummary
from ...models.training.loop import TrainingLog
from ..results import Evaluation, Verdict
from . import charts


def render_report(
    evaluation: Evaluation | None,
    data: CorpusSummary,
    verdict: Verdict | None = None,
    training: TrainingLog | None = None,
    anomalies: Sequence[str] = (),
) -> str:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters.update(
        image=_data_uri, count="{:,.0f}".format, percent="{:.1%}".format, number=_number
    )
    return environment.get_template("report.html.jinja").render(
        evaluation=evaluation,
        data=data,
        verdict=verdict,
        training=training,
        anomalies=anomalies,
        charts=charts,
        reason=_reason(evaluation, verdict),
    )


def _data_uri(figure: Figure) -> str:
    return "data:image/svg+xml;base64," + base64.b64encode(charts.as_svg(figure)).decode()


def _number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"


def _reason(evaluation: Evaluation | None, verdict: Verdict | None) -> str:
    """Why the verdict is what it is, in one sentence."""
    if verdict and verdict.headline:
        return verdict.headline
    assert evaluation and evaluation.estimate and evaluation.evidence, "a model that cannot be run is refused"
    estimate, in_service = evaluation.estimate, evaluation.evidence.in_service
    if not estimate.supported:
        opening = "No check found a fault, but these" if verdict else "These"
        return f"{opening} logs are no sure guide to what it would earn."
    rival = f", and {_number(in_service.value)} for the model in service" if in_service else ""
    return (
        f"Served next, it should earn {_number(estimate.value)} a slot ({_number(estimate.low)} to "
        f"{_number(estimate.high)}), against {_number(estimate.logged)} in the logs{rival}."
    )
