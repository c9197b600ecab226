"""What every contender is to the benchmarks, and ours as one."""

import contextlib
import os
import shutil
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import pandas as pd

from topk_reinforce.evaluation.early_stopping import make_validator
from topk_reinforce.evaluation.holdout import sample_queries
from topk_reinforce.ingest.job import ingest_locally
from topk_reinforce.ingest.sources import digest_of
from topk_reinforce.models.checkpoint import Checkpoint
from topk_reinforce.models.data.corpus import Corpus
from topk_reinforce.models.training.loop import Training, new_model
from topk_reinforce.models.training.state import TrainingState
from topk_reinforce.pipeline import Settings, load_settings
from topk_reinforce.serving.export.module import SlateModule
from topk_reinforce.serving.export.request import Request, default_request

USERS_AT_ONCE = 256
MODELS = "TOPK_BENCHMARK_MODELS"

History = list[tuple[str, int, float]]
"""The items that were shown, with their epoch milliseconds and rewards, oldest first."""
Ranker = Callable[..., np.ndarray]
"""From histories and k to [users, k], the ids of each user's best items, without those reacted to."""


class Ablation(NamedTuple):
    """What to change: `key=value` settings, and names in `models` with what stands in for them."""

    overrides: Sequence[str] = ()
    constants: Sequence[tuple[str, Any]] = ()


class Trained(NamedTuple):
    folder: Path
    corpus: Corpus
    checkpoint: Checkpoint
    settings: Settings

    @property
    def module(self) -> SlateModule:
        """The exact search that the pipeline exports for small catalogues."""
        queries = sample_queries(self.checkpoint, self.corpus)
        return SlateModule.exact(self.checkpoint, self.settings.serving, queries)


def train_ours(
    logs: pd.DataFrame, seed: int, ablation: Ablation | None = None, start: Trained | None = None
) -> Trained:
    """The pipeline's ingestion and training. A model that is already in the folder of models is reused."""
    overrides, constants = ablation or Ablation()
    roles = [f"columns.{name}={name}" for name in ("position", "propensity") if name in logs]
    settings = load_settings(overrides=[*roles, *overrides])
    inputs = pd.util.hash_pandas_object(logs).sum(), seed, ablation or Ablation(), start and start.folder.name
    folder = Path(os.environ[MODELS]) / digest_of(repr(inputs))
    if not (folder / "done").exists():
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        logs.to_parquet(folder / "logs.parquet", index=False)
        corpus = ingest_locally([f"{folder}/logs.parquet"], settings, str(folder))
        with contextlib.ExitStack() as patches:
            for name, value in constants:
                patches.enter_context(mock.patch(f"topk_reinforce.models.{name}", value))
            checkpoint = new_model(corpus, settings.model, settings.loss, seed)
            state = start and TrainingState.load(f"{start.folder}/model", f"{start.folder}/optimizer")
            training = Training(checkpoint, corpus, settings.training, seed, state)
            training.run(make_validator(checkpoint, corpus, settings.serving, training.held_out))
        checkpoint.save(f"{folder}/model")
        training.save_state(f"{folder}/optimizer")
        (folder / "done").write_text(os.path.relpath(corpus.folder, folder))
    corpus = Corpus(str(folder / (folder / "done").read_text()))
    return Trained(folder, corpus, Checkpoint.load(f"{folder}/model"), settings)


def our_request(
    histories: Sequence[History],
    k: int,
    greedy: bool = False,
    exclude: Sequence[str] = (),
    time_ms: int = 0,
    repeats: bool = False,
) -> Request:
    shape = len(histories), max(1, *map(len, histories))
    items, times, rewards = np.full(shape, "", object), np.zeros(shape, np.int64), np.ones(shape, "f4")
    for row, history in enumerate(histories):
        if history:
            events = row, slice(len(history))
            items[events], times[events], rewards[events] = zip(*history, strict=True)
    return default_request(items, context_columns=0, allow_repeats=repeats)._replace(
        time=np.full(shape[0], time_ms),
        history_times=times,
        history_rewards=rewards,
        exclude=np.tile(np.array(["", *exclude], object), (shape[0], 1)),
        k=np.full(shape[0], k, np.int32),
        k_greedy=np.full(shape[0], k if greedy else -1, np.int32),
    )


def our_slates(
    module: SlateModule, histories: Sequence[History], k: int, random: np.random.Generator, **options: Any
) -> tuple[np.ndarray, np.ndarray]:
    """[users, k] The items, and their propensities."""
    request = our_request(histories, k, **options)._replace(seed=random.integers(2**62, size=len(histories)))
    slates = module.slates(*request)
    return slates["items"].numpy().astype(str), slates["propensities"].numpy()


def our_ranker(module: SlateModule, greedy: bool = True, exclude: Sequence[str] = ()) -> Ranker:
    random = np.random.default_rng(0)
    return in_batches(
        lambda seen, k, **more: our_slates(module, seen, k, random, greedy=greedy, exclude=exclude, **more)[0]
    )


def in_batches(rank: Ranker) -> Ranker:
    return lambda histories, k, **more: np.concatenate(
        [
            rank(histories[start : start + USERS_AT_ONCE], k, **more)
            for start in range(0, len(histories), USERS_AT_ONCE)
        ]
    )


def histories_of(logs: pd.DataFrame) -> dict[str, History]:
    """Events of one moment are in order of their ids, as `topk recommend` has them."""
    shown = logs.sort_values(["timestamp", "item_id"])
    histories: dict[str, History] = {}
    for user, *event in shown[["user_id", "item_id", "timestamp", "reward"]].itertuples(index=False):
        histories.setdefault(user, []).append(tuple(event))
    return histories


def ranker_of(items: pd.Index, scores: Callable[[list[list[int]]], np.ndarray]) -> Ranker:
    """`scores` takes each history as rows of `items`, and gives [users, items]."""
    row_of = {item: row for row, item in enumerate(items)}

    def rank(histories: Sequence[History], k: int) -> np.ndarray:
        rows = [[row_of[item] for item, _, r in history if r and item in row_of] for history in histories]
        values = scores(rows).astype(np.float32)
        for user, seen in enumerate(rows):
            values[user, seen] = -np.inf
        return items.to_numpy()[np.argsort(-values, axis=1, kind="stable")[:, :k]]

    return in_batches(rank)
