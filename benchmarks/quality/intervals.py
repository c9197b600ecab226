"""The estimates against the truth: of the reward, with logged propensities and without, and of the return."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from contenders import Trained, our_ranker, train_ours
from tasks import Task

from topk_reinforce.evaluation.estimation.assessment import Assessment, Contender
from topk_reinforce.evaluation.holdout import Holdout
from topk_reinforce.evaluation.replay import SlatePolicy
from topk_reinforce.serving.export.module import SlateModule
from topk_reinforce.simulation.visits import Visits, VisitWorld


def contender(trained: Trained, module: SlateModule, k: int | None = None) -> Contender:
    return Contender(
        trained.checkpoint, SlatePolicy.of_module(module, [], k or trained.settings.serving.k, False)
    )


def holdout_of(trained: Trained, with_propensities: bool = True) -> Holdout:
    holdout, _ = Holdout.for_testing(trained.corpus, trained.settings.evaluation.max_impressions)
    return replace(holdout, logged_behaviour=holdout.logged_behaviour * with_propensities)


def against_truth(source: Callable[[int], Task], first_seed: int, seed: int) -> dict[str, float]:
    task = source(first_seed + seed)
    trained = train_ours(task.logs, seed)
    module, k = trained.module, trained.settings.serving.k
    sampled = our_ranker(module, greedy=False)
    truth = task.score(lambda histories, _: sampled(histories, k)) * task.unit
    found = {}
    for name, with_propensities in {"Logged": True, "Learned": False}.items():
        assessment = Assessment.of(holdout_of(trained, with_propensities), contender(trained, module))
        (value,) = assessment.values
        estimate = value.estimate
        found |= {
            f"{name}: holds the truth": float(estimate.low <= truth <= estimate.high),
            f"{name}: estimate ÷ truth": estimate.value / truth,
            f"{name}: low ÷ truth": estimate.low / truth,
            f"{name}: high ÷ truth": estimate.high / truth,
            f"{name}: low ÷ the logs' reward": estimate.low / np.mean(task.logs.reward),
            f"{name}: share on evidence": value.evidence,
        }
    return found


def return_against_truth(dials: Visits, first_seed: int, seed: int) -> dict[str, float]:
    world = VisitWorld(dials, first_seed + seed)
    trained = train_ours(world.logs, seed)
    module = trained.module
    sampled = our_ranker(module, greedy=False)
    truth = world.return_per_slot(lambda histories, time, k: sampled(histories, k, time_ms=time))
    assessment = Assessment.of(holdout_of(trained), contender(trained, module, dials.slots))
    estimate = assessment.long_term or assessment.values[0].estimate
    return {
        "Holds the truth": float(estimate.low <= truth <= estimate.high),
        "Estimate ÷ truth": estimate.value / truth,
        "Low ÷ truth": estimate.low / truth,
        "High ÷ truth": estimate.high / truth,
    }
