"""Injects faults into first models, and into retrains on our own logs, and asks the gate about each."""

import sys
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import tasks
from contenders import Ablation, Trained, histories_of, our_ranker, our_slates, train_ours
from intervals import contender, holdout_of

from topk_reinforce.evaluation.comparison import compare
from topk_reinforce.evaluation.estimation.assessment import Assessment
from topk_reinforce.models.data.corpus import CorpusSummary
from topk_reinforce.simulation.production import START_MS, ProductionWorld, Service

# The old recommender serves this share of the days, and our first model the rest.
OLD_SHARE = 0.6
# A backfill reaches back from here, so a split by time holds out sound rows.
BACKFILLED_SHARE = 0.85
BAD, SOUND = 0.9, 0.95
BY_TIME = "split.by=time"
STAGES = FIRST, ON_OLD, ON_OWN = "First model", "Retrain on old logs", "Retrain on own logs"
KINDS = ("bad", "no fault, 5 to 10% worse", "sound")

OF_LOGS: dict[str, Callable[[pd.DataFrame, np.random.Generator], pd.DataFrame]] = {
    "inverted rewards": lambda logs, _: logs.assign(reward=1 - logs.reward),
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


class Case(NamedTuple):
    stage: str
    fault: str | None
    share: float
    """Its true reward, over that of what it would replace."""
    assessment: Assessment
    data: CorpusSummary


def gate_counts(service: Service, first_seed: int, seed: int) -> dict[str, float]:
    """Bad models truly earn 10% less than what they replace. Sound ones have no fault, and lose under 5%."""
    counts = {
        f"{stage}: {kind}{verdict}": 0.0 for stage in STAGES for kind in KINDS for verdict in ("", ", passed")
    }
    for stage, fault, share, assessment, data in cases(service, first_seed, seed):
        passed = all(check.passed for check in compare(assessment, data, None if stage == FIRST else 1))
        print(f"Judged {stage}, {fault}: {share:.2f} of what it replaces; passed: {passed}", file=sys.stderr)
        if share <= BAD or fault is None:
            kind = KINDS[0 if share <= BAD else 1 if share < SOUND else 2]
            counts[f"{stage}: {kind}"] += 1
            counts[f"{stage}: {kind}, passed"] += passed
    return counts


def cases(service: Service, first_seed: int, seed: int) -> Iterator[Case]:
    """Odd seeds have no logged propensities."""
    world, random = ProductionWorld(service, first_seed + seed), np.random.default_rng(seed)
    early = world.until(START_MS + int(OLD_SHARE * (world.end_ms - START_MS)))
    logs = world.collect_logs()
    old_logs = logs[logs.timestamp <= early.end_ms]
    first = train_ours(old_logs, seed)
    own_logs = _served_by(first, world, old_logs, logs[logs.timestamp > early.end_ms], random)
    both = pd.concat([old_logs, own_logs], ignore_index=True)

    def backfilled(logs: pd.DataFrame, fault: str, start: Trained | None) -> tuple[str, Trained]:
        is_older = logs.timestamp <= logs.timestamp.quantile(BACKFILLED_SHARE)
        faulty = pd.concat([OF_LOGS[fault](logs[is_older], random), logs[~is_older]], ignore_index=True)
        return fault, train_ours(faulty, seed, Ablation([BY_TIME]), start)

    firsts = [(None, train_ours(old_logs, seed)), *(backfilled(old_logs, fault, None) for fault in OF_LOGS)]
    retrains = [
        (None, train_ours(own_logs, seed, start=first)),
        (None, train_ours(own_logs, seed)),
        (None, train_ours(both, seed, Ablation([BY_TIME]), first)),
        *(backfilled(both, fault, first) for fault in OF_LOGS),
    ]
    # A window that slides gains little, which is the hardest kind of sound model to tell from a bad one.
    window = logs[logs.timestamp > START_MS + world.end_ms - early.end_ms]
    scheduled = [(None, train_ours(window, seed, start=first))]
    for stage, task, models in (
        (FIRST, tasks.next_page(early, old_logs), firsts),
        (ON_OLD, tasks.next_page(world, logs), scheduled),
        (ON_OWN, tasks.next_page(world, both), retrains),
    ):
        incumbent, standard = None, task.landmarks["Old recommender"]
        if stage != FIRST:
            module = first.module
            incumbent = contender(first, module, service.slots)
            standard = task.score(our_ranker(module, greedy=False))
        for number, (fault, trained) in enumerate(models):
            module, holdout, vectors = (
                trained.module,
                holdout_of(trained, seed % 2 == 0),
                trained.checkpoint.model.policy.vectors,
            )
            in_service = incumbent and incumbent.scorer(holdout)
            as_trained = vectors.numpy()
            damaged = {name: change(as_trained, random) for name, change in OF_VECTORS.items() if number == 0}
            for name, values in ({fault: as_trained} | damaged).items():
                vectors.assign(values.astype(np.float32))
                assessment = Assessment.of(holdout, contender(trained, module, service.slots), in_service)
                share = task.score(our_ranker(module, greedy=False)) / standard
                yield Case(stage, name, share, assessment, trained.corpus.summary)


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
            histories[user] += sorted((item, time, 1.0) for item in slate[rewards > 0])
            rows += [
                (user, item, time, *rest)
                for item, *rest in zip(slate, rewards, range(1, slots + 1), chance, strict=True)
            ]
    return pd.DataFrame(rows, columns=before.columns)
