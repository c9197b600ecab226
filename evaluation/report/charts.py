"""The report's charts, as SVG. They hold numbers and fixed words only, never an id from the logs."""

import io

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from ...models.training.loop import TrainingLog
from ..behaviour import LOG_EDGES
from ..results import Calibration, OffPolicy, PopularityCurve

MODEL_COLOUR, LOGGED_COLOUR = "#1f6feb", "#8c959f"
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


def estimates_chart(off_policy: OffPolicy) -> Figure:
    figure, (axes,) = new_figure(5, 2.4)
    rows = {**off_policy.estimates(), "Logging policy": off_policy.logged_reward}
    for row, estimate in enumerate(rows.values()):
        colour = LOGGED_COLOUR if estimate is off_policy.logged_reward else MODEL_COLOUR
        axes.plot([estimate.low, estimate.high], [row, row], color=colour, linewidth=2)
        axes.plot(estimate.value, row, "o", color=colour)
    axes.set_yticks(range(len(rows)), list(rows))
    axes.set(xlabel="Reward per slot", ylim=(len(rows) - 0.5, -0.5))
    return figure


def training_chart(log: TrainingLog) -> Figure:
    figure, panels = new_figure(10, 4, rows=2, columns=4)
    names = [name for name in CURVES if name in log.epochs[-1]]
    for axes, name in zip(panels, names, strict=False):
        axes.plot(
            range(1, len(log.epochs) + 1),
            [epoch.get(name, np.nan) for epoch in log.epochs],
            ".-",
            color=MODEL_COLOUR,
        )
        axes.axvspan(0.5, log.warm_up_epochs + 0.5, color=LOGGED_COLOUR, alpha=0.15, linewidth=0)
        axes.axvline(log.best_epoch, color=LOGGED_COLOUR, linestyle=":")
        axes.set_title(CURVES[name], fontsize=10)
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
    centres = np.exp(np.append(LOG_EDGES, 0)) / 10**0.25
    (used,) = np.nonzero(np.maximum(calibration.predicted, calibration.observed) > 1e-4)
    shown = slice(used[0], used[-1] + 1)
    axes.plot(centres[shown], calibration.observed[shown], "o-", color=LOGGED_COLOUR, label="Logs")
    axes.plot(centres[shown], calibration.predicted[shown], ".-", color=MODEL_COLOUR, label="Expected by β")
    axes.set(xscale="log", xlabel="β of the item", ylabel="Share of impressions")
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.legend(frameon=False)
    return figure
