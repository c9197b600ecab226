"""The report, the status page and an experiment's. Each is one HTML page that needs no other file."""

import base64
import html
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import jinja2
from matplotlib.figure import Figure

from ..experiments.comparison import Comparison, lift_text
from ..results import Evaluation, Verdict
from ..status import Status, streak_warning
from . import charts, status_text
from .tables import number

if TYPE_CHECKING:  # They load TensorFlow, which `topk block` does without.
    from ...models.data.corpus import CorpusSummary
    from ...models.training.loop import TrainingLog


def render_report(
    evaluation: Evaluation | None,
    data: "CorpusSummary",
    verdict: Verdict | None = None,
    training: "TrainingLog | None" = None,
    anomalies: Sequence[str] = (),
) -> str:
    return _render(
        "report",
        evaluation=evaluation,
        data=data,
        verdict=verdict,
        training=training,
        anomalies=[*streak_warning(verdict.refused_in_a_row if verdict else 0), *anomalies],
        reason=_reason(evaluation, verdict),
    )


def render_status(status: Status) -> str:
    return _render("status", status=status, text=status_text)


def render_comparison(found: Comparison) -> str:
    lifts = [x.lift for arm in found.arms.values() for x in arm.metrics.values() if x.lift]
    ends = [0.0, *(end for lift in lifts for end in (lift.low, lift.high) if end is not None)]

    def place(value: float) -> float:
        """In percent of the picture's width."""
        return round(3 + 94 * (value - min(ends)) / (max(ends) - min(ends) or 1), 1)

    return _render("comparison", found=found, place=place, lift_text=lift_text, text=status_text)


def framed(page: str) -> str:
    """For a notebook. A frame keeps the page's style from the notebook's."""
    style = "width: 100%; height: 720px; border: 0"
    return f'<iframe sandbox style="{style}" srcdoc="{html.escape(page)}"></iframe>'


def _render(template: str, **values: object) -> str:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters.update(
        image=_data_uri, count="{:,.0f}".format, percent="{:.1%}".format, number=number
    )
    return environment.get_template(f"{template}.html.jinja").render(charts=charts, **values)


def _data_uri(figure: Figure) -> str:
    return "data:image/svg+xml;base64," + base64.b64encode(charts.as_svg(figure)).decode()


def _reason(evaluation: Evaluation | None, verdict: Verdict | None) -> str:
    """Why the verdict is what it is, in one sentence."""
    if verdict and verdict.headline:
        return verdict.headline
    assert evaluation and evaluation.estimate and evaluation.evidence, "a model that cannot be run is refused"
    estimate, in_service = evaluation.estimate, evaluation.evidence.in_service
    if not estimate.supported:
        opening = "No check found a fault, but these" if verdict else "These"
        return f"{opening} logs are no sure guide to what it would earn."
    rival = f", and {number(in_service.value)} for the model in service" if in_service else ""
    return (
        f"Served next, it should earn {number(estimate.value)} a slot ({number(estimate.low)} to "
        f"{number(estimate.high)}), against {number(estimate.logged)} in the logs{rival}."
    )
