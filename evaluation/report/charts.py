"""The report's charts, as SVG. They hold numbers and fixed words only, never an id from the logs."""

import io
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from ..intervals import Estimate
from ..results import Calibration, Evidence, OffPolicy, PopularityCurve
from ..status import RunRecord
from .tables import number

if TYPE_CHECKING:
    from ...models.training.loop import TrainingLog

MODEL_COLOUR, LOGGED_COLOUR, IN_SERVICE_COLOUR = "#1f6feb", "#8c959f", "#8250df"
EARNED_COLOUR, REFUSED_COLOUR = "#1a7f37", "#cf222e"
CURVES = {
    "validation": "Validation score",
    "policy_loss": "Policy loss",
    "behaviour_loss": "Behaviour loss",
    "entropy": "Policy entropy (nats)",
    "weight_mean": "Mean weight",
    "capped_share": "Capped share",
    "effective_sample_size": "Effective sample size a batch",
}


def new_figure(width: float, height: float, rows: int = 1, columns: int = 1) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(width, height), layout="constrained")
    panels = list(figure.subplots(rows, columns, squeeze=False).ravel())
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=9)
    return figure, panels


def as_svg(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="svg", metadata={"Date": None})
    return buffer.getvalue()


def estimates_chart(estimate: Estimate, evidence: Evidence) -> Figure:
    rows = {
        "The logs' own policy": (evidence.logged, LOGGED_COLOUR),
        "The model in service": (evidence.in_service, IN_SERVICE_COLOUR),
        "This model": (estimate, MODEL_COLOUR),
    }
    shown = [(name, found, colour) for name, (found, colour) in rows.items() if found]
    figure, (axes,) = new_figure(9, 0.8 + 0.6 * len(shown))
    for row, (_, found, colour) in enumerate(shown):
        axes.plot(
            [found.low, found.high], [row, row], color=colour, linewidth=5, alpha=0.4, solid_capstyle="butt"
        )
        axes.plot(found.value, row, "o", color=colour, markersize=9)
        axes.annotate(
            number(found.value), (found.value, row), (0, 9), textcoords="offset points", ha="center"
        )
    axes.set_yticks(range(len(shown)), [name for name, _, _ in shown], fontsize=11)
    axes.update_datalim([(0, 0)])
    axes.set(xlabel="Reward per slot, with 95% intervals", ylim=(len(shown) - 0.6, -0.7))
    return figure


def runs_chart(runs: Sequence[RunRecord]) -> Figure:
    """`runs` are oldest first."""
    figure, (axes,) = new_figure(10, 3.4)

    def draw(
        label: str, figures: Sequence[Estimate | None], shift: float, colour: str, fill: str = ""
    ) -> None:
        points = [(x + shift, found.value, found.low, found.high) for x, found in enumerate(figures) if found]
        if points:
            places, values, lows, highs = zip(*points, strict=True)
            marker = "X" if colour == REFUSED_COLOUR else "o"  # Not everyone tells red from green.
            axes.vlines(places, lows, highs, color=colour, linewidth=3, alpha=0.4)
            axes.plot(places, values, marker, color=colour, markerfacecolor=fill or colour, label=label)

    for label, is_refused, colour in (("Estimate", False, MODEL_COLOUR), ("Refused", True, REFUSED_COLOUR)):
        estimates = [run.estimate if (run.verdict == "refused") == is_refused else None for run in runs]
        draw(label, [each if each and each.supported else None for each in estimates], -0.1, colour)
    for label, attributed, fill in (("Earned", True, ""), ("Earned by all traffic", False, "white")):
        earned = [run.earned if run.earned and run.earned.attributed == attributed else None for run in runs]
        draw(label, earned, 0.1, EARNED_COLOUR, fill)
    if logged := {x: run.estimate.logged for x, run in enumerate(runs) if run.estimate}:
        axes.plot(
            list(logged), list(logged.values()), "_:", color=LOGGED_COLOUR, label="The logs' own policy"
        )
    ticks = range(len(runs) - 1, -1, -math.ceil(len(runs) / 12))
    axes.set_xticks(ticks, [runs[x].started.strftime("%b %d\n%H:%M") for x in ticks])
    axes.update_datalim([(0, 0)])
    axes.autoscale_view()
    axes.set(ylabel="Reward per slot", xlim=(-0.6, max(len(runs), 6) - 0.4))
    figure.legend(loc="outside upper center", ncols=5, frameon=False)
    return figure


def attention_chart(attention: dict[int, float]) -> Figure:
    figure, (axes,) = new_figure(5, 2.6)
    axes.bar(list(attention), list(attention.values()), color=MODEL_COLOUR)
    axes.set(xlabel="Position", ylabel="Attention, against the first")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    return figure


def ageing_chart(half_life_hours: float) -> Figure:
    figure, (axes,) = new_figure(5, 2.6)
    unit, half_life = ("days", half_life_hours / 24) if half_life_hours > 24 else ("hours", half_life_hours)
    ages = np.linspace(0, 4 * half_life)
    axes.plot(ages, np.exp2(-ages / half_life), color=MODEL_COLOUR)
    axes.set(xlabel=f"Item's age, in {unit}", ylabel="Appeal that is left", ylim=(0, 1))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    return figure


def training_chart(log: "TrainingLog") -> Figure:
    figure, panels = new_figure(10, 4, rows=2, columns=4)
    names = [name for name in CURVES if name in log.epochs[-1]]
    for axes, name in zip(panels, names, strict=False):
        axes.plot(
            range(1, len(log.epochs) + 1),
            [epoch.get(name, np.nan) for epoch in log.epochs],
            ".-",
            color=MODEL_COLOUR,
        )
        axes.axvline(log.best_epoch, color=LOGGED_COLOUR, linestyle=":")
        axes.set_title(CURVES[name], fontsize=10)
        axes.ticklabel_format(axis="y", useOffset=False)
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    for axes in panels[len(names) :]:
        axes.set_visible(False)
    return figure


def weights_chart(off_policy: OffPolicy) -> Figure:
    figure, (axes,) = new_figure(5, 3)
    axes.stairs(off_policy.weight_counts, off_policy.weight_edges, fill=True, color=MODEL_COLOUR)
    axes.set(xscale="log", xlabel="Importance weight", ylabel="Impressions")
    return figure


def popularity_chart(curve: PopularityCurve) -> Figure:
    figure, (axes,) = new_figure(5, 3)
    axes.plot(curve.ranks, curve.logged, color=LOGGED_COLOUR, label="Logs")
    axes.plot(curve.ranks, curve.model, color=MODEL_COLOUR, label="This model")
    axes.set(
        xscale="log", xlabel="Item's rank by impressions in the logs", ylabel="Cumulative share of slots"
    )
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.legend(frameon=False)
    return figure


def calibration_chart(calibration: Calibration) -> Figure:
    figure, (axes,) = new_figure(5, 3)
    from ..estimation.behaviour import LOG_EDGES  # It loads TensorFlow.

    centres = np.exp(np.append(LOG_EDGES, 0)) / 10**0.25
    (used,) = np.nonzero(np.maximum(calibration.predicted, calibration.observed) > 1e-4)
    shown = slice(used[0], used[-1] + 1)
    axes.plot(centres[shown], calibration.observed[shown], "o-", color=LOGGED_COLOUR, label="Logs")
    axes.plot(centres[shown], calibration.predicted[shown], ".-", color=MODEL_COLOUR, label="Expected by β")
    axes.set(xscale="log", xlabel="β of the item", ylabel="Share of impressions")
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.legend(frameon=False)
    return figure
