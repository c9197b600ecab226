"""KuaiRand's minutes played as the reward, and each user's AUC on `long_watch`."""

from pathlib import Path

import numpy as np
import pandas as pd
import tensorflow as tf
from contenders import USERS_AT_ONCE, Ablation, histories_of, our_request, train_ours
from new_items import FEATURES
from tasks import COLUMNS, read_kuairand

from topk_reinforce.evaluation.holdout import query_encoder
from topk_reinforce.simulation.click_model import DAY_MS

SLOTS, TAB, RARE, USERS = 16, 1, 5, 2000
SMOOTHING, SMOOTHING_OF_TRUTH = 20, 3
KINDS = "catalogue.features={author_id: category, tag: categories, video_duration: number}"


def minutes(folder: Path, swapped: bool, seed: int) -> dict[str, float]:
    """Trained on one period, and scored by the videos' mean minutes on the main tab in the other."""
    periods = [rows.assign(reward=rows.play_time_ms / 60_000) for rows in read_kuairand(folder)]
    logs, later = periods[:: -1 if swapped else 1]
    shown, later = logs.item_id.value_counts(), later[later.tab == TAB]
    truth = _smoothed(later, SMOOTHING_OF_TRUTH)

    def worth(items: np.ndarray) -> float:
        return truth.reindex(items, fill_value=later.reward.mean()).mean()

    settings = Ablation(["columns.context=tab", f"catalogue.path={folder / FEATURES}", KINDS])
    module = train_ours(logs[[*COLUMNS, "tab"]], seed, settings).module
    request = our_request(list(histories_of(logs).values())[:USERS], SLOTS, greedy=True)
    request = request._replace(context=np.full((USERS, 1), str(TAB), object))
    ours = module.slates(*request)["items"].numpy().astype(str).ravel()
    return {
        "The best smoothed means": worth(_smoothed(logs, SMOOTHING).nlargest(SLOTS).index),
        "Ours": worth(ours),
        f"Our slots on videos with at most {RARE} impressions": (
            shown.reindex(ours, fill_value=0) <= RARE
        ).mean(),
        "Our distinct videos": len(set(ours)),
    }


def long_watches(folder: Path, earlier: Path, with_catalogue: bool, seed: int) -> dict[str, float]:
    """The earlier file has only an order, so its rows get made-up times, eight hours apart."""
    april, may = (rows.assign(reward=rows.long_watch.astype(int)) for rows in read_kuairand(folder))
    before = pd.read_parquet(earlier).rename(columns={"video_id": "item_id", "long_watch": "reward"})
    steps_back = before.groupby("user_id").step.transform("max") - before.step + 1
    before = before.astype({"user_id": str, "item_id": str}).assign(
        timestamp=april.timestamp.min() - steps_back.astype("int64") * DAY_MS // 3
    )
    logs = pd.concat([before[COLUMNS], april[COLUMNS]], ignore_index=True)
    catalogue = [f"catalogue.path={folder / FEATURES}", KINDS] * with_catalogue
    checkpoint, known = train_ours(logs, seed, Ablation(catalogue)).checkpoint, histories_of(logs)
    may = may[may.groupby("user_id").reward.transform("nunique") == 2].sort_values("user_id")
    encode, users, scores = (
        query_encoder(checkpoint),
        may.user_id.unique(),
        {"Ours": [], "Ours, with no history": []},
    )
    for start in range(0, len(users), USERS_AT_ONCE):
        part = pd.Index(users[start : start + USERS_AT_ONCE])
        rows = may[may.user_id.isin(part)]
        user, items = (
            part.get_indexer(rows.user_id),
            checkpoint.lookup.items(tf.constant(rows.item_id.tolist())).numpy(),
        )
        vectors = checkpoint.vectors_at(items.clip(min=0)).numpy() * (items >= 0)[:, None]
        for found, histories in zip(scores.values(), (known, {}), strict=True):
            query = encode(
                our_request([histories.get(each, []) for each in part], 1, time_ms=may.timestamp.max())
            )
            score = (query.vectors.numpy()[user] * vectors).sum(axis=1)
            rows, values = map(np.asarray, query.boosts)
            score += ((rows[user] == items[:, None]) * values[user]).sum(1)
            found.extend(score)
    rates = _smoothed(logs, SMOOTHING).reindex(may.item_id, fill_value=logs.reward.mean()).to_numpy()
    return {
        name: _mean_auc(may, np.array(found)) for name, found in {"Smoothed rates": rates, **scores}.items()
    }


def _smoothed(logs: pd.DataFrame, impressions: int) -> pd.Series:
    rewards = logs.groupby("item_id").reward
    return (rewards.sum() + impressions * logs.reward.mean()) / (rewards.size() + impressions)


def _mean_auc(rows: pd.DataFrame, scores: np.ndarray) -> float:
    ranks = rows.assign(score=scores).groupby("user_id").score.rank()
    positives, count = rows.groupby("user_id").reward.sum(), rows.groupby("user_id").size()
    wins = (ranks * rows.reward).groupby(rows.user_id).sum() - positives * (positives + 1) / 2
    return (wins / (positives * (count - positives))).mean()
