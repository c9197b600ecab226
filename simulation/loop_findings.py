"""What the loop found: each contender's reward, round by round."""

from dataclasses import dataclass, field

import numpy as np
from matplotlib.figure import Figure

from ..evaluation.report.charts import LOGGED_COLOUR, MODEL_COLOUR, new_figure
from ..evaluation.report.tables import markdown_table
from .loop import Round

OURS, RIVAL, BEST = "Ours", "Click model", "Best possible"


@dataclass
class LoopFindings:
    rounds: dict[str, dict[str, list[list[Round]]]] = field(default_factory=dict)
    """By world, contender and seed."""
    runs: dict[str, list[list[str]]] = field(default_factory=dict)
    """By world and seed, how each of our runs ended."""

    def table(self) -> str:
        rows = []
        for world, contenders in self.rounds.items():
            for name, seeds in contenders.items():
                lifts, servable = np.mean(seeds, axis=0).T
                cells = [*(f"{lift:.2f}" for lift in (*lifts, lifts.mean())), f"{servable.min():.0%}"]
                rows.append([f"{world}: {name}", *cells])
        header = ["Times the old recommender", *map(str, range(1, len(lifts) + 1)), "Mean", "Servable"]
        verdicts = [
            f"{world}: the gate refused {sum(ends.count('refused') for ends in seeds)} of "
            f"{sum(map(len, seeds))} models."
            for world, seeds in self.runs.items()
        ]
        return "\n".join([markdown_table([header, *rows]), "", *verdicts])

    def plot(self) -> Figure:
        figure, panels = new_figure(4.5 * len(self.rounds), 3, columns=len(self.rounds))
        styles = {OURS: (MODEL_COLOUR, "-"), RIVAL: (LOGGED_COLOUR, "-"), BEST: (LOGGED_COLOUR, ":")}
        for axes, (world, contenders) in zip(panels, self.rounds.items(), strict=True):
            for name, seeds in contenders.items():
                lifts, (colour, line) = np.mean(seeds, axis=0)[:, 0], styles[name]
                axes.plot(range(1, len(lifts) + 1), lifts, line, color=colour, label=name)
            axes.set(title=world, xlabel="Round", ylabel="Times the old recommender", ylim=(0, None))
        panels[0].legend(frameon=False)
        return figure
