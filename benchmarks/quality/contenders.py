"""What every contender is to the benchmarks, and ours as one."""

import contextlib
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple
from unittest import mock

import numpy as np
import pandas as pd

from topk_reinforce.evaluation.early_stopping import make_validator
from topk_reinforce.ingest.job import ingest_locally
from topk_reinforce.models.priors.counted import Priors
from topk_reinforce.models.training.loop import Training, new_model
from topk_reinforce.pipeline import load_settings
from topk_reinforce.serving.export.module import SlateModule
from topk_reinforce.serving.export.request import default_request

USERS_AT_ONCE = 256

History = list[tuple[str, int, float]]
"""The items that were reacted to, with their epoch milliseconds and rewards, oldest first."""
Ranker = Callable[[Sequence[History], int], np.ndarray]
"""[users, k] The ids of each user's best items, without those of the history."""


class Ablation(NamedTuple):
    """What to change: `key=value` settings, fields of Priors to leave out, and constants to set to 0."""

    overrides: Sequence[str] = ()
    priors: Sequence[str] = ()
    constants: Sequence[str] = ()


def train_ours(logs: pd.DataFrame, seed: int, ablation: Ablation | None = None) -> SlateModule:
    """The pipeline's ingestion and training, and the exact search that it exports for small catalogues."""
    overrides, left_out, constants = ablation or Ablation()
    settings = load_settings(overrides=[*["columns.position=position"] * ("position" in logs), *overrides])
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as patches:
        for name in constants:
            patches.enter_context(mock.patch(f"topk_reinforce.models.training.{name}", 0.0))
        logs.to_parquet(f"{folder}/logs.parquet", index=False)
        corpus = ingest_locally([f"{folder}/logs.parquet"], settings.ingest, folder)
        checkpoint, priors = new_model(corpus, settings.model, settings.loss, seed), None
        if left_out:
            priors = Priors.count(corpus, checkpoint.lookup, settings.model.dimensions, for_response=True)
            priors = replace(priors, **dict.fromkeys(left_out))
        training = Training(checkpoint, corpus, settings.training, seed, priors=priors)
        training.run(make_validator(checkpoint, corpus, settings.serving, training.held_out))
    return SlateModule.exact(checkpoint, settings.serving)


def our_ranker(module: SlateModule, greedy: bool = True, exclude: Sequence[str] = ()) -> Ranker:
    random = np.random.default_rng(0)

    def rank(histories: Sequence[History], k: int) -> np.ndarray:
        shape = len(histories), max(1, *map(len, histories))
        items, times, rewards = np.full(shape, "", object), np.zeros(shape, np.int64), np.ones(shape, "f4")
        for row, history in enumerate(histories):
            if history:
                events = row, slice(len(history))
                items[events], times[events], rewards[events] = zip(*history, strict=True)
        request = default_request(items, context_columns=0, allow_repeats=False)._replace(
            history_times=times,
            history_rewards=rewards,
            exclude=np.tile(np.array(["", *exclude], object), (shape[0], 1)),
            k=np.full(shape[0], k, np.int32),
            k_greedy=np.full(shape[0], k if greedy else -1, np.int32),
            seed=random.integers(2**62, size=shape[0]),
        )
        return module.slates(*request)["items"].numpy().astype(str)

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
    for user, *event in rewarded[["user_id", "item_id", "timestamp", "reward"]].itertuples(index=False):
        histories.setdefault(user, []).append(tuple(event))
    return histories


def ranker_of(items: pd.Index, scores: Callable[[list[list[int]]], np.ndarray]) -> Ranker:
    """`scores` takes each history as rows of `items`, and gives [users, items]."""
    row_of = {item: row for row, item in enumerate(items)}

    def rank(histories: Sequence[History], k: int) -> np.ndarray:
        rows = [[row_of[item] for item, *_ in history if item in row_of] for history in histories]
        values = scores(rows).astype(np.float32)
        for user, seen in enumerate(rows):
            values[user, seen] = -np.inf
        return items.to_numpy()[np.argsort(-values, axis=1, kind="stable")[:, :k]]

    return in_batches(rank)
