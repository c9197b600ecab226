"""Injects faults into first models and chains of retrains, and asks the gate about each."""

import itertools
import sys
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import sequential
import tasks
from contenders import Ablation, Trained, histories_of, our_ranker, our_slates, train_ours
from intervals import contender, holdout_of

from topk_reinforce.evaluation.comparison import compare
from topk_reinforce.evaluation.estimation.assessment import Assessment
from topk_reinforce.models.data.corpus import CorpusSummary
from topk_reinforce.simulation.production import START_MS, ProductionWorld, Service
from topk_reinforce.simulation.visits import Visits

# The old recommender serves first, and then a chain of our models, for one period each.
PERIODS, CHAIN = 8, 3
OLD, WARM, COLD = "Old recommender", "warm", "cold"
# A backfill reaches back from here, so a split by time holds out sound rows.
BACKFILLED_SHARE = 0.85
BAD, SOUND = 0.9, 0.95
BY_TIME = "split.by=time"
STAGES = FIRST, ON_OLD, ON_OWN = "First model", "Retrain on old logs", "Retrain on own logs"
KINDS = ("bad", "no fault, 5 to 10% worse", "sound")

OF_LOGS: dict[str, Callable[[pd.DataFrame, np.random.Generator], pd.DataFrame]] = {
    "inverted rewards": lambda logs, _: logs.assign(
        reward=(logs.reward == 0) * logs.reward[logs.reward > 0].mean()
    ),
    "rewards joined to other rows": lambda logs, random: logs.assign(reward=random.permutation(logs.reward)),
    "item ids mixed up": lambda logs, random: logs.assign(
        item_id=logs.item_id.map(
            dict(zip(logs.item_id.unique(), random.permutation(logs.item_id.unique()), strict=True))
        )
    ),
}
# Of the policy's item vectors, whose last column is the bias.
OF_VECTORS: dict[str, Callable[[np.ndarray, np.random.Generator], np.ndarray]] = {
    "rows out of order": lambda vectors, random: random.permutation(vectors),
    "a fifth of the rows out of order": lambda vectors, random: np.where(
        random.random((len(vectors), 1)) < 0.2, random.permutation(vectors), vectors
    ),
    "tastes lost": lambda vectors, _: vectors * (np.arange(vectors.shape[1]) == vectors.shape[1] - 1),
    "biases lost": lambda vectors, _: vectors * (np.arange(vectors.shape[1]) < vectors.shape[1] - 1),
    **{
        f"noise of {size}": lambda vectors, random, size=size: (
            vectors + size * vectors.std(axis=0) * random.normal(size=vectors.shape)
        )
        for size in (0.5, 1, 2, 4)
    },
}


class Trial(NamedTuple):
    stage: str
    task: tasks.Task
    in_service: Trained | None
    models: dict[str, Trained]
    """By their fault, or by how a sound one started."""
    is_damaged: bool
    """Whether the first of them is also tried with each of OF_VECTORS."""


class Case(NamedTuple):
    stage: str
    fault: str | None
    share: float
    """Its true reward, over that of what it would replace."""
    assessment: Assessment
    data: CorpusSummary


def gate_counts(service: Service | Visits, first_seed: int, seed: int) -> dict[str, float]:
    """Bad models truly earn 10% less than what they replace. Sound ones have no fault, and lose under 5%."""
    counts = {
        f"{stage}: {kind}{verdict}": 0.0 for stage in STAGES for kind in KINDS for verdict in ("", ", passed")
    }
    for stage, fault, share, assessment, data in cases(service, first_seed, seed):
        passed = not any(check.refuses for check in compare(assessment, data, None if stage == FIRST else 1))
        print(f"Judged {stage}, {fault}: {share:.2f} of what it replaces; passed: {passed}", file=sys.stderr)
        if share <= BAD or fault is None:
            kind = KINDS[0 if share <= BAD else 1 if share < SOUND else 2]
            counts[f"{stage}: {kind}"] += 1
            counts[f"{stage}: {kind}, passed"] += passed
    return counts


def cases(service: Service | Visits, first_seed: int, seed: int) -> Iterator[Case]:
    """Odd seeds have no logged propensities."""
    random = np.random.default_rng(seed)
    trials = _of_visits if isinstance(service, Visits) else _of_pages
    for stage, task, old, models, is_damaged in trials(service, first_seed + seed, seed, random):
        standard = task.score(our_ranker(old.module, greedy=False)) if old else task.landmarks[OLD]
        for fault, trained in models.items():
            module, holdout = trained.module, holdout_of(trained, seed % 2 == 0)
            in_service = old and contender(old, old.module, service.slots).scorer(holdout)
            vectors = trained.checkpoint.model.policy.vectors
            as_trained, fault = vectors.numpy(), None if fault in (WARM, COLD) else fault
            damaged = {name: change(as_trained, random) for name, change in OF_VECTORS.items() if is_damaged}
            # The sound vectors go last, since the next model of a chain is compared with them.
            for name, values in (damaged | {fault: as_trained}).items():
                vectors.assign(values.astype(np.float32))
                assessment = Assessment.of(holdout, contender(trained, module, service.slots), in_service)
                share = task.score(our_ranker(module, greedy=False)) / standard
                yield Case(stage, name, share, assessment, trained.corpus.summary)
            is_damaged = False


def _of_pages(service: Service, world_seed: int, seed: int, random: np.random.Generator) -> Iterator[Trial]:
    world = ProductionWorld(service, world_seed)
    logs, times = world.collect_logs(), np.linspace(START_MS, world.end_ms, PERIODS + 1).astype(int)
    span, faults = times[-1 - CHAIN] - START_MS, list(OF_LOGS)

    def backfilled(logs: pd.DataFrame, turn: int, start: Trained | None) -> dict[str, Trained]:
        fault, is_older = (
            faults[turn % len(faults)],
            logs.timestamp <= logs.timestamp.quantile(BACKFILLED_SHARE),
        )
        faulty = pd.concat([OF_LOGS[fault](logs[is_older], random), logs[~is_older]], ignore_index=True)
        return {fault: train_ours(faulty, seed, Ablation([BY_TIME]), start)}

    known = logs[logs.timestamp <= START_MS + span]
    model, task = train_ours(known, seed), tasks.next_page(world.until(START_MS + span), known)
    yield Trial(FIRST, task, None, {COLD: model} | backfilled(known, seed, None), True)
    # A window that slides gains little, which is the hardest kind of sound model to tell from a bad one.
    slid = train_ours(logs[logs.timestamp > world.end_ms - span], seed, start=model)
    yield Trial(ON_OLD, tasks.next_page(world, logs), model, {WARM: slid}, True)
    for start, end in itertools.pairwise(times[-1 - CHAIN :]):
        served = _served_by(model, world, known, logs[logs.timestamp.between(start + 1, end)], random)
        known, is_last = pd.concat([known, served], ignore_index=True), end == times[-1]
        window = known[known.timestamp > end - span]
        models = {WARM: train_ours(window, seed, start=model)}
        if is_last:
            models |= {COLD: train_ours(window, seed)} | backfilled(window, seed + 1, model)
        yield Trial(ON_OWN, tasks.next_page(world.until(end), known), model, models, is_last)
        model = models[WARM]


def _of_visits(dials: Visits, world_seed: int, seed: int, _: np.random.Generator) -> Iterator[Trial]:
    """The truth is the reward of a whole visit."""
    task = sequential.visits(dials, world_seed, rivals=False)
    logs = task.logs
    first = train_ours(logs[logs.timestamp <= logs.timestamp.quantile(1 - CHAIN / PERIODS)], seed)
    yield Trial(FIRST, task, None, {COLD: first}, False)
    yield Trial(ON_OLD, task, first, {WARM: train_ours(logs, seed, start=first)}, True)


def _served_by(
    model: Trained,
    world: ProductionWorld,
    before: pd.DataFrame,
    visits: pd.DataFrame,
    random: np.random.Generator,
) -> pd.DataFrame:
    """The logs of the same visits, had `model` filled the pages."""
    module, histories, slots = model.module, defaultdict(list, histories_of(before)), world.service.slots
    visits, rows = visits[["user_id", "timestamp"]].drop_duplicates(), []
    users, items = pd.Index(world.user_ids), pd.Index(world.item_ids)
    for _, turn in visits.groupby(visits.groupby("user_id").cumcount()):
        slates, chances = our_slates(module, [histories[user] for user in turn.user_id], slots, random)
        for (user, time), slate, chance in zip(turn.itertuples(index=False), slates, chances, strict=True):
            (rewards,), _ = world.react(
                users.get_indexer([user]), items.get_indexer(slate)[None], np.array([time]), random
            )
            histories[user] += sorted(zip(slate, [time] * slots, rewards, strict=True))
            rows += [
                (user, item, time, *rest)
                for item, *rest in zip(slate, rewards, range(1, slots + 1), chance, strict=True)
            ]
    return pd.DataFrame(rows, columns=before.columns)
