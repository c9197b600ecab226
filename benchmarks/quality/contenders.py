"""What every contender is to the benchmarks, and ours as one."""

import tempfile
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from topk_reinforce.evaluation.early_stopping import make_validator
from topk_reinforce.ingest.job import ingest_locally
from topk_reinforce.ingest.settings import IngestSettings
from topk_reinforce.models.training.loop import Training, new_model
from topk_reinforce.pipeline import load_settings
from topk_reinforce.serving.export.module import SlateModule
from topk_reinforce.serving.export.request import default_request

USERS_AT_ONCE = 256

History = list[tuple[str, int]]
"""Rewarded items with their epoch milliseconds, oldest first."""
Ranker = Callable[[Sequence[History], int], np.ndarray]
"""[users, k] The ids of each user's best items, without those of the history."""


def train_ours(logs: pd.DataFrame, seed: int, *overrides: str) -> SlateModule:
    """The pipeline's ingestion and training, and the exact search that it exports for small catalogues."""
    settings = load_settings(overrides=overrides)
    with tempfile.TemporaryDirectory() as folder:
        logs.to_parquet(f"{folder}/logs.parquet", index=False)
        corpus = ingest_locally([f"{folder}/logs.parquet"], IngestSettings(**dict(settings)), folder)
        checkpoint = new_model(corpus, settings.model, settings.loss, seed)
        Training(checkpoint, corpus, settings.training, seed).run(
            make_validator(checkpoint, corpus, settings.serving)
        )
    return SlateModule.exact(checkpoint, settings.serving)


def our_ranker(module: SlateModule, greedy: bool = True, exclude: Sequence[str] = ()) -> Ranker:
    random = np.random.default_rng(0)

    def rank(histories: Sequence[History], k: int) -> np.ndarray:
        shape = len(histories), max(1, *map(len, histories))
        items, times = np.full(shape, "", object), np.zeros(shape, np.int64)
        for row, history in enumerate(histories):
            if history:
                items[row, : len(history)], times[row, : len(history)] = zip(*history, strict=True)
        request = default_request(items, context_columns=0, allow_repeats=False)._replace(
            history_times=times,
            exclude=np.tile(np.array(["", *exclude], object), (shape[0], 1)),
            k=np.full(shape[0], k, np.int32),
            k_greedy=np.full(shape[0], k if greedy else -1, np.int32),
            seed=random.integers(2**62, size=shape[0]),
        )
        return module.recommend(*request)["items"].numpy().astype(str)

    return in_batches(rank)


def in_batches(rank: Ranker) -> Ranker:
    return lambda histories, k: np.concatenate(
        [
            rank(histories[start : start + USERS_AT_ONCE], k)
            for start in range(0, len(histories), USERS_AT_ONCE)
        ]
    )


def histories_of(logs: pd.DataFrame) -> dict[str, History]:
    """Events of one moment are in order of their ids, as `topk recommend` has them."""
    rewarded = logs[logs.reward != 0].sort_values(["timestamp", "item_id"])
    histories: dict[str, History] = {}
    for user, item, time in rewarded[["user_id", "item_id", "timestamp"]].itertuples(index=False):
        histories.setdefault(user, []).append((item, time))
    return histories
