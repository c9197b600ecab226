"""An experiment's results: as data, as a table, and as a plot."""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from ..evaluation.report.charts import LOGGED_COLOUR, MODEL_COLOUR, new_figure
from ..evaluation.report.tables import markdown_table


class Finding(Protocol):
    """A dataclass, whose fields are the raw results."""

    def table(self) -> str: ...

    def plot(self) -> Figure: ...


def mean_and_margin(values: np.ndarray | list[float]) -> tuple[float, float]:
    """The half-width is of a 95% Student interval, and 0 for one seed."""
    margin = stats.t.ppf(0.975, len(values) - 1) * stats.sem(values) if len(values) > 1 else 0.0
    return float(np.mean(values)), float(margin)


@dataclass
class Comparison:
    """One figure for several policies. Within a seed they share a world, logs and users."""

    measure: str
    reference: str
    landmarks: tuple[str, ...] = ()
    """The rows that are not trained models."""
    by_seed: dict[str, list[float]] = field(default_factory=dict)

    def add(self, name: str, value: float) -> None:
        self.by_seed.setdefault(name, []).append(value)

    def table(self) -> str:
        rows = [["", self.measure, f"Change from: {self.reference}"]]
        for name, values in self.by_seed.items():
            change = mean_and_margin(100 * (np.array(values) / self.by_seed[self.reference] - 1))
            paired = "" if name == self.reference else "{:+.1f}% ± {:.1f}".format(*change)
            rows.append([name, "{:.3f} ± {:.3f}".format(*mean_and_margin(values)), paired])
        return markdown_table(rows)

    def plot(self) -> Figure:
        figure, (axes,) = new_figure(7, 1 + 0.32 * len(self.by_seed))
        means, margins = zip(*map(mean_and_margin, self.by_seed.values()), strict=True)
        colours = [LOGGED_COLOUR if name in self.landmarks else MODEL_COLOUR for name in self.by_seed]
        axes.barh(
            list(self.by_seed), means, xerr=margins, color=colours, height=0.65, error_kw={"linewidth": 1}
        )
        axes.invert_yaxis()
        axes.set_xlabel(
            f"{self.measure} (mean of {max(map(len, self.by_seed.values()))} worlds, 95% interval)"
        )
        return figure
