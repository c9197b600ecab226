"""The paper's live experiments (section 6.2), in the simulated service."""

import math
from dataclasses import replace
from functools import partial

import pandas as pd

from ..common.progress import report_progress
from ..models.settings import LossSettings
from .findings import Comparison
from .lab import SERVING, SLOTS, Lab
from .policies import best_possible, old_recommender, served_model
from .service import collect_logs, true_value
from .world import World

MEASURED_USERS = 400
PAPER = "Top-K, K = 16"
DEFAULT = "Top-K, K = 16, with the critic (default)"
# The paper learns β, so all but one of them ignore the logged propensities.
_loss = partial(LossSettings, behaviour="learned")
LOSSES = {
    "No correction": _loss(correction="none"),
    "Standard (K = 1)": _loss(correction="standard"),
    "Top-K, K = 2": _loss(k=2),
    "Top-K, K = 8": _loss(k=8),
    PAPER: _loss(),
    "Top-K, K = 32": _loss(k=32),
    "Cap e⁵": _loss(cap=math.exp(5)),
    "Normalised (NIS)": _loss(normalise=True),
    "KL penalty 0.1": _loss(kl=0.1),
    "Logged propensities": _loss(behaviour="logged"),
    DEFAULT: _loss(),
}
ROUNDS = 3


def corrections(lab: Lab) -> Comparison:
    """Each loss, on the same logs. All but the last are the paper's, with no critic."""
    found = Comparison("True reward per slot", PAPER, landmarks=("Old recommender", "Best possible"))
    for seed in range(lab.seeds):
        world = World(lab.shape, seed)
        old = old_recommender(world, SLOTS, lab.deterministic_share)
        corpus = lab.ingest(collect_logs(world, old, lab.users, lab.pages, seed))
        found.add("Old recommender", true_value(world, old, old, MEASURED_USERS, lab.pages))
        for name, loss in LOSSES.items():
            report_progress(f"corrections: seed {seed}, {name}", seed / lab.seeds)
            module = lab.serve(corpus, seed, loss.model_copy(update={"response": name == DEFAULT}))
            policy = served_model(world, module, SERVING.k)
            found.add(name, true_value(world, policy, old, MEASURED_USERS, lab.pages))
        found.add(
            "Best possible",
            true_value(world, best_possible(world, SERVING.k), old, MEASURED_USERS, lab.pages),
        )
    return found


def exploration(lab: Lab) -> Comparison:
    """Rounds of serving and retraining, on logs that are greedy, 5% Boltzmann, or all Boltzmann.

    As in the paper, the greedy model serves buckets of 90% and 5% and trains on them, while the
    exploring model serves the last 5% and trains on that and the 90%. Every model is measured on its
    greedy slates, so a difference comes from its data alone.

    Each starts from its forerunner, as in a scheduled run. A Boltzmann slate keeps one greedy slot, whose
    propensity of 1 tells the next model that the page was ours.
    """
    greedy, mixed, boltzmann = "Greedy data", "5% Boltzmann data", "All Boltzmann data"
    first_names = "First model, greedy", "First model, default slates", "First model, all sampled"
    found = Comparison("True reward per slot", f"{greedy}, round {ROUNDS}", landmarks=first_names)
    users = lab.users // 4
    for seed in range(lab.seeds):
        world = World(lab.shape, seed)
        old = old_recommender(world, SLOTS, lab.deterministic_share)
        first_logs = collect_logs(world, old, users, lab.pages, seed)
        first = lab.serve(lab.ingest(first_logs), seed, save_as=f"{seed}")
        for name, k_greedy in zip(first_names, (SLOTS, -1, 0), strict=True):
            found.add(
                name,
                true_value(
                    world, served_model(world, first, SLOTS, k_greedy), old, MEASURED_USERS, lab.pages
                ),
            )
        models, logs = (
            dict.fromkeys((greedy, mixed, boltzmann), first),
            dict.fromkeys((greedy, mixed, boltzmann), first_logs),
        )
        for number in range(1, ROUNDS + 1):
            buckets = [(greedy, SLOTS, 0.9), (greedy, SLOTS, 0.05), (mixed, 1, 0.05), (boltzmann, 1, 0.95)]
            most, control, test, everyone = (
                collect_logs(
                    world,
                    served_model(world, models[arm], SLOTS, k_greedy),
                    math.ceil(share * users),
                    lab.pages,
                    seed=1000 * (seed + 1) + 10 * number + bucket,
                )
                for bucket, (arm, k_greedy, share) in enumerate(buckets)
            )
            for arm, new_logs in {
                greedy: [most, control],
                mixed: [most, test],
                boltzmann: [everyone],
            }.items():
                report_progress(f"exploration: seed {seed}, round {number}", seed / lab.seeds)
                later = pd.concat(new_logs)
                later["timestamp"] += logs[arm].timestamp.max() + 1 - later.timestamp.min()
                logs[arm] = pd.concat([logs[arm], later])
                start, name = (
                    f"{seed}" if number == 1 else f"{seed} {arm} {number - 1}",
                    f"{seed} {arm} {number}",
                )
                models[arm] = lab.serve(lab.ingest(logs[arm]), seed, start=start, save_as=name)
                policy = served_model(world, models[arm], SLOTS, k_greedy=SLOTS)
                found.add(f"{arm}, round {number}", true_value(world, policy, old, MEASURED_USERS, lab.pages))
    return found


def long_term(lab: Lab) -> Comparison:
    """A fifth of the items pay more at once but end the visit, which only a return can see."""
    found = Comparison("Reward per visit", "Discount 0", landmarks=("Old recommender",))
    for seed in range(lab.seeds):
        world = World(replace(lab.shape, bait_share=0.2), seed)
        policies = {"Old recommender": old_recommender(world, SLOTS, lab.deterministic_share)}
        logs = collect_logs(world, policies["Old recommender"], 2 * lab.users, lab.pages, seed)
        for discount in (0, 0.25, 0.9, None):
            report_progress(f"long-term: seed {seed}, discount {discount}", seed / lab.seeds)
            module = lab.serve(lab.ingest(logs, trajectories={"discount": discount}), seed)
            policies["Default" if discount is None else f"Discount {discount}"] = served_model(
                world, module, SLOTS
            )
        for name, policy in policies.items():
            found.add(
                name, collect_logs(world, policy, lab.users, lab.pages, seed=2**32).reward.sum() / lab.users
            )
    return found
