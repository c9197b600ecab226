"""How near the off-policy estimates come to a known truth."""

from dataclasses import dataclass, replace

import numpy as np
from matplotlib.figure import Figure

from ..common.progress import report_progress
from ..evaluation.estimation.assessment import Assessment, Contender
from ..evaluation.estimation.off_policy import diagnose
from ..evaluation.holdout import Holdout
from ..evaluation.replay import SlatePolicy
from ..evaluation.report.charts import LOGGED_COLOUR, new_figure
from ..evaluation.report.tables import markdown_table
from ..serving.export.module import SlateModule
from .lab import SERVING, SLOTS, Lab
from .policies import old_recommender, served_model
from .service import collect_logs, true_value
from .world import World

REPEATS_A_SEED = 15


@dataclass
class EstimatorErrors:
    errors: dict[str, list[float]]
    """Each repeat's estimate over the truth, less 1."""
    covered: dict[str, list[bool]]

    def table(self) -> str:
        rows = [["", "Mean error", "Mean absolute error", "Within 5%", "Interval covers the truth"]]
        for name, errors in self.errors.items():
            sizes = np.abs(errors)
            shares = (f"{np.mean(hits):.0%}" for hits in (sizes <= 0.05, self.covered[name]))
            rows.append([name, f"{np.mean(errors):+.1%}", f"{sizes.mean():.1%}", *shares])
        return markdown_table(rows)

    def plot(self) -> Figure:
        figure, (axes,) = new_figure(7, 3.6)
        axes.boxplot(
            [100 * np.array(errors) for errors in self.errors.values()], vert=False, showfliers=False
        )
        axes.set_yticks(range(1, len(self.errors) + 1), list(self.errors))
        axes.axvline(0, color=LOGGED_COLOUR)
        axes.invert_yaxis()
        axes.set_xlabel("Error against the true reward (%)")
        return figure


def estimators(lab: Lab, repeats: int = REPEATS_A_SEED) -> EstimatorErrors:
    """In each world, train one model and estimate its reward again and again on new logs."""
    found = EstimatorErrors({}, {})
    for seed in range(lab.seeds):
        world = World(lab.shape, seed)
        old = old_recommender(world, SLOTS, lab.deterministic_share)
        checkpoint = lab.fit(lab.ingest(collect_logs(world, old, lab.users, lab.pages, seed)), seed)
        module = SlateModule.exact(checkpoint, SERVING)
        policy = SlatePolicy.of_module(module, [], SERVING.k, SERVING.allow_repeats)
        truth = true_value(world, served_model(world, module, SERVING.k), old, 5 * lab.users, lab.pages)
        for repeat in range(repeats):
            report_progress(f"estimators: seed {seed}", (seed + repeat / repeats) / lab.seeds)
            logs = collect_logs(world, old, lab.users, lab.pages, seed=1000 * (seed + 1) + repeat)
            holdout = Holdout.read(lab.ingest(logs, split={"holdout": 0}), "train", len(logs))
            assert holdout
            unlogged = replace(holdout, logged_behaviour=0 * holdout.logged_behaviour)
            for source, rows in {"logged": holdout, "learned β": unlogged}.items():
                reward = diagnose(Assessment.of(rows, Contender(checkpoint, policy)))
                for name, estimate in {"Doubly robust": reward.doubly_robust, **reward.estimates()}.items():
                    found.errors.setdefault(f"{name}, {source}", []).append(estimate.value / truth - 1)
                    found.covered.setdefault(f"{name}, {source}", []).append(
                        estimate.low <= truth <= estimate.high
                    )
    return found
