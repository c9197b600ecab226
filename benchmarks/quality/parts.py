"""The tables. A column is a function from a seed to the figure of each row."""

import re
import sys
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import sequential
import tasks
import watch_time
from attributes import of_attributes
from click_model import click_model, click_rates
from contenders import Ablation, Ranker, histories_of, our_ranker, train_ours
from experiments import of_trial
from faults import gate_counts
from intervals import against_truth, return_against_truth
from loops import left_running
from neighbours import on_movielens
from new_items import of_withheld_items, of_withheld_videos
from peers import als, popularity, sasrec
from retrains import on_own_slates
from tasks import Task
from titles import of_unseen_films

from topk_reinforce.models.training.calibration import LEAST_EFFECTS
from topk_reinforce.simulation.loop import LOOPS
from topk_reinforce.simulation.production import ProductionWorld, Service
from topk_reinforce.simulation.visits import Visits
from topk_reinforce.simulation.world import WorldShape

Column = Callable[[int], dict[str, float]]
Source = Callable[[int], Task]
Peer = Callable[[pd.DataFrame, int], Iterator[Ranker]]


def _no_effects(*_: object) -> np.ndarray:
    return np.zeros_like(LEAST_EFFECTS)


UNCORRECTED = "loss.correction=none"
# The defaults were chosen in worlds with lower seeds.
FIRST_UNSEEN_WORLD, FIRST_UNSEEN_SERVICE, FIRST_UNSEEN_LOOP = 100, 400, 600
WORLDS = {
    "60 items, 7,200 rows": (WorldShape(items=60, topics=3), 90),
    "300 items, 120,000 rows": (WorldShape(items=300, topics=6), 1500),
    "2,000 items, 600,000 rows": (WorldShape(items=2000), 7500),
    "1,000 items, 160,000 rows, skew 1.3": (WorldShape(skew=1.3), 2000),
}
STEADY, NEWS = Service(), Service(half_life_hours=48)
SERVICES = {
    "Steady": STEADY,
    "News": NEWS,
    "Expert, narrow": Service(knowledge=0.9, pool=60, attention="linear", last_attention=0.5),
    # No default was chosen in either of these.
    "Poor, wide, 30 topics": Service(knowledge=0.3, pool=1500, dimensions=30, last_attention=0.1),
    "Fast news, factors": Service(half_life_hours=12, tastes="factors", base_logit=-3.0, pool=100),
}
VISITS = {
    "Intent": Visits(intent=2.0),
    "Sequels": Visits(sequels=4.0),
    "Bait": Visits(bait=0.7),
    "All three": Visits(intent=2.0, sequels=4.0, bait=0.7),
    "Choice": Visits(intent=2.0, choice=True),
    "Choice, strong intent": Visits(intent=3.5, choice=True),
    "Churn": Visits(churn=0.3),
    "Tiring": Visits(tiring=1.0),
}
FAULTY: dict[str, Service | Visits] = {
    "Steady, 1,200 users": Service(items=2000, users=1200, pages=20),
    "News, 1,200 users": Service(items=2000, users=1200, pages=20, half_life_hours=72),
    "Factors, 400 users": Service(items=1000, users=400, tastes="factors", base_logit=-3.0, pool=100),
    "News, 400 users": Service(items=1000, users=400, half_life_hours=48, pool=100),
    "Heavy tails, 800 users": Service(items=1000, users=800, pages=20, size_spread=1.2),
    "Bait, 800 users": Visits(users=800, bait=0.7),
}
ON_CLICKS: dict[str, Peer] = {"Popularity": popularity, "ALS": als, "SASRec": sasrec}
ON_IMPRESSIONS: dict[str, Peer] = {"Click rates": click_rates, "Click model": click_model}
OURS = {"Ours, no correction": Ablation([UNCORRECTED]), "Ours, default": Ablation()}
ABLATIONS = {
    "As it is": Ablation(),
    "No position": Ablation(["columns.position=null"]),
    "No spectral vectors": Ablation(constants=[("priors.spectral.MAX_DIMENSIONS", 0)]),
    "No followers": Ablation(constants=[("priors.followers.MOST_FOLLOWERS", 0)]),
    "No ignoring": Ablation(constants=[("training.loop.ignoring_effects", _no_effects)]),
    "No top-K loss": Ablation(constants=[("training.learner.POLICY_WEIGHT_BESIDE_CRITIC", 0.0)]),
    **{
        f"`{change}`": Ablation([change])
        for change in (
            "model.pooling=false",
            "trajectories.discount=0",
            "loss.response=false",
            "preset=paper",
        )
    },
}


class Options(NamedTuple):
    kuairand: Path
    movielens: Path
    kuairec: Path
    amazon: Path
    earlier: Path
    titles: Path
    rows: str
    """A pattern for the rows to measure."""


def production(options: Options) -> dict[str, Column]:
    return _compared(
        _services(), ON_IMPRESSIONS, {"Ours, default": Ablation()}, options, FIRST_UNSEEN_SERVICE
    )


def visits(options: Options) -> dict[str, Column]:
    return _compared(_visits(), {}, {"Ours, default": Ablation()}, options, FIRST_UNSEEN_SERVICE)


def attributes(_: Options) -> dict[str, Column]:
    sizes = {
        "2,500 users": Visits(),
        "A tenth": Visits(users=250),
        "One visit each": Visits(users=10_000, visits=1),
    }
    return {name: partial(of_attributes, dials, FIRST_UNSEEN_SERVICE) for name, dials in sizes.items()}


def trial(_: Options) -> dict[str, Column]:
    return {"Bait": partial(of_trial, VISITS["Bait"], FIRST_UNSEEN_SERVICE)}


def titles(options: Options) -> dict[str, Column]:
    return {"Recall of unseen films": partial(of_unseen_films, options.movielens, options.titles)}


def neighbours(options: Options) -> dict[str, Column]:
    return {"MovieLens": partial(on_movielens, options.movielens)}


def simulators(options: Options) -> dict[str, Column]:
    sources = {
        "RecSim": sequential.recsim,
        "SARDINE": partial(sequential.sardine, False),
        "SARDINE, with repeats": partial(sequential.sardine, True),
    }
    return _compared(sources, {}, {"Ours, default": Ablation()}, options, FIRST_UNSEEN_SERVICE)


def amazon(options: Options) -> dict[str, Column]:
    files = {"Beauty": "Beauty.txt", "Sports": "Sports_and_Outdoors.txt"}
    sources = {name: partial(sequential.amazon, options.amazon / file) for name, file in files.items()}
    return _compared(sources, {}, {"Ours, default": Ablation()}, options)


def minutes(options: Options) -> dict[str, Column]:
    periods = {"April, then May": False, "May, then April": True}
    return {name: partial(watch_time.minutes, options.kuairand, swapped) for name, swapped in periods.items()}


def long_watches(options: Options) -> dict[str, Column]:
    return {
        name: partial(watch_time.long_watches, options.kuairand, options.earlier, with_catalogue)
        for name, with_catalogue in {"Ids alone": False, "With the catalogue": True}.items()
    }


def retrains(_: Options) -> dict[str, Column]:
    return {"On our own slates": partial(on_own_slates, FIRST_UNSEEN_WORLD)}


def intervals(_: Options) -> dict[str, Column]:
    """Of the very models of `production` and `worlds`."""
    groups = ((_services(), FIRST_UNSEEN_SERVICE), (_worlds(), FIRST_UNSEEN_WORLD))
    return {
        name: partial(against_truth, source, first_seed)
        for sources, first_seed in groups
        for name, source in sources.items()
    }


def returns(_: Options) -> dict[str, Column]:
    return {
        f"{name}, {users} users": partial(
            return_against_truth, replace(VISITS[name], users=users), FIRST_UNSEEN_SERVICE
        )
        for name in ("Bait", "All three")
        for users in (250, 800)
    }


def loops(_: Options) -> dict[str, Column]:
    return {
        name + suffix: partial(left_running, loop, gated, FIRST_UNSEEN_LOOP)
        for name, loop in LOOPS.items()
        for suffix, gated in {"": True, ", gate off": False}.items()
    }


def gate(_: Options) -> dict[str, Column]:
    return {name: partial(gate_counts, service, FIRST_UNSEEN_SERVICE) for name, service in FAULTY.items()}


def kuairec(options: Options) -> dict[str, Column]:
    sources = {
        f"KuaiRec, {shown} a user": partial(tasks.kuairec, options.kuairec, shown) for shown in (200, 60)
    }
    return _compared(sources, ON_IMPRESSIONS, {"Ours, default": Ablation()}, options, FIRST_UNSEEN_SERVICE)


def worlds(options: Options) -> dict[str, Column]:
    return _compared(_worlds(), ON_CLICKS | ON_IMPRESSIONS, OURS, options, FIRST_UNSEEN_WORLD)


def public(options: Options) -> dict[str, Column]:
    sources = {
        "KuaiRand, NDCG@20": partial(tasks.kuairand, options.kuairand),
        "MovieLens, NDCG@10": partial(tasks.movielens, options.movielens),
        "KuaiRand, click rate": partial(tasks.kuairand_click_rate, options.kuairand),
    }
    return _compared(sources, ON_CLICKS | ON_IMPRESSIONS, OURS, options)


def ablations(options: Options) -> dict[str, Column]:
    known = _services() | _worlds() | _visits()
    tenths = ("Steady", "News", "Intent", "Sequels", "Bait", "All three", "Tiring")
    names = (*(f"{name}, a tenth" for name in tenths), "300 items, 120,000 rows")
    sources = {name: known[name] for name in names}
    return _compared(sources, {}, ABLATIONS, options, FIRST_UNSEEN_SERVICE)


def new_items(options: Options) -> dict[str, Column]:
    return {
        "No correction": partial(of_withheld_videos, options.kuairand, [UNCORRECTED]),
        "Default": partial(of_withheld_videos, options.kuairand, []),
        **{
            f"{name}, a tenth": partial(
                of_withheld_items, replace(SERVICES[name], users=400), FIRST_UNSEEN_SERVICE
            )
            for name in ("Steady", "Poor, wide, 30 topics")
        },
    }


def robustness(_: Options) -> dict[str, Column]:
    return {"Dislikes": _of_dislikes, "One stray reward": _of_a_stray_reward}


def logged(name: str, column: Column, seed: int) -> dict[str, float]:
    found = column(seed)
    print(
        f"Measured {name}, seed {seed}:",
        *(f"{row} {value:.4f};" for row, value in found.items()),
        file=sys.stderr,
    )
    return found


def _services() -> dict[str, Source]:
    return {
        name + size: partial(tasks.production, replace(service, users=service.users // divisor))
        for size, divisor in {"": 1, ", a tenth": 10}.items()
        for name, service in SERVICES.items()
    }


def _visits() -> dict[str, Source]:
    return {
        name + size: partial(sequential.visits, replace(dials, users=dials.users // divisor))
        for size, divisor in {"": 1, ", a tenth": 10}.items()
        for name, dials in VISITS.items()
    }


def _worlds() -> dict[str, Source]:
    return {name: partial(tasks.simulated, *world) for name, world in WORLDS.items()}


def _compared(
    sources: dict[str, Source],
    peers: dict[str, Peer],
    ours: dict[str, Ablation],
    options: Options,
    first_seed: int = 0,
) -> dict[str, Column]:
    peers, ours = (
        {row: each for row, each in rows.items() if re.search(options.rows, row)} for rows in (peers, ours)
    )
    return {name: partial(_compare, source, peers, ours, first_seed) for name, source in sources.items()}


def _compare(
    source: Source, peers: dict[str, Peer], ours: dict[str, Ablation], first_seed: int, seed: int
) -> dict[str, float]:
    """Each peer's best setting or epoch is picked by the score itself, which flatters it."""
    task = source(first_seed + seed)
    found = {name: max(map(task.score, peer(task.logs, seed))) for name, peer in peers.items()}
    for name, ablation in ours.items():
        module = train_ours(task.logs, seed, ablation).module
        found[name] = task.score(our_ranker(module))
        if name == "Ours, default" and task.has_slates:
            found[f"{name}, with exploring slots"] = task.score(our_ranker(module, greedy=False))
    return found | task.landmarks


def _of_dislikes(seed: int) -> dict[str, float]:
    world = ProductionWorld(
        Service(items=1000, users=400, dimensions=8, dislikes=True), FIRST_UNSEEN_SERVICE + seed
    )
    logs = world.collect_logs()
    histories = histories_of(logs)
    slates = our_ranker(train_ours(logs, seed).module)(
        [histories.get(user, []) for user in world.user_ids], 8
    )
    topics = world.topic[pd.Index(world.item_ids).get_indexer(slates.ravel())].reshape(slates.shape)
    return {"Share of the slots in the disliked topic": (topics == world.distaste[:, None]).mean()}


def _of_a_stray_reward(seed: int) -> dict[str, float]:
    """In about 60,000 rows of clicks alone."""
    logs = ProductionWorld(Service(items=1000, users=2000), FIRST_UNSEEN_SERVICE + seed).collect_logs()
    logs = logs[logs.reward > 0].drop(columns=["position", "propensity"]).reset_index(drop=True)
    histories, row = list(histories_of(logs).values())[:500], np.random.default_rng(seed).integers(len(logs))
    before, after = (
        our_ranker(train_ours(logs.assign(reward=logs.reward.mask(logs.index == row, reward)), seed).module)(
            histories, 10
        )
        for reward in (1, 2)
    )
    return {
        "Share of the slots that stay": np.mean(
            [np.isin(*pair).mean() for pair in zip(before, after, strict=True)]
        )
    }


PARTS = {
    "production": production,
    "visits": visits,
    "attributes": attributes,
    "trial": trial,
    "neighbours": neighbours,
    "titles": titles,
    "simulators": simulators,
    "amazon": amazon,
    "retrains": retrains,
    "minutes": minutes,
    "long-watches": long_watches,
    "kuairec": kuairec,
    "robustness": robustness,
    "worlds": worlds,
    "public": public,
    "new-items": new_items,
    "ablations": ablations,
    "intervals": intervals,
    "returns": returns,
    "loops": loops,
    "gate": gate,
}
