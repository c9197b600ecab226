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
        image=_data_uri, count="{:,.0f}".format, percent="{:.1%}".format, number="{:,.4g}".format
    )
    return environment.get_template("report.html.jinja").render(
        evaluation=evaluation,
        data=data,
        verdict=verdict,
        training=training,
        anomalies=anomalies,
        charts=charts,
    )


def _data_uri(figure: Figure) -> str:
    return "data:image/svg+xml;base64," + base64.b64encode(charts.as_svg(figure)).decode()
