"""MovieLens films that training never saw, known by their titles' vectors alone."""

from pathlib import Path

import numpy as np
import pandas as pd

import topk_reinforce as topk

UNSEEN, PICKS, LAST = 400, 20, 10


def of_unseen_films(folder: Path, titles: Path, seed: int) -> dict[str, float]:
    """The share of those films' ratings that each user's picks among them recall."""
    ids = {"userId": "user_id", "movieId": "item_id"}
    ratings = pd.read_csv(folder / "ratings.csv").rename(columns=ids).sort_values("timestamp", kind="stable")
    films = pd.read_parquet(titles).rename(columns=ids).astype({"item_id": int})[["item_id", "text"]]
    unseen = np.random.default_rng(seed).choice(ratings.item_id.unique(), UNSEEN, replace=False)
    is_unseen = ratings.item_id.isin(unseen)
    is_last = ratings.groupby("user_id").cumcount(ascending=False) < LAST
    logs = ratings[~is_unseen & ~is_last].assign(reward=1)

    vectors = pd.DataFrame(np.stack(films.text), films.item_id)
    vectors -= vectors.mean()
    tastes = vectors.loc[logs.item_id].groupby(logs.user_id.to_numpy()).mean()
    nearest = unseen[np.argsort(-tastes.to_numpy() @ vectors.loc[unseen].to_numpy().T)[:, :PICKS]]
    model = topk.fit(logs, {"seed": seed}, catalogue=films, progress=False)
    picks = {
        "the mean title": pd.DataFrame({"user_id": tastes.index.repeat(PICKS), "item_id": nearest.ravel()}),
        "ours": model.recommend_for(logs, PICKS, include=list(unseen), greedy=True, progress=False),
    }
    return {
        f"{span}: {name}": len(wanted.merge(each, on=["user_id", "item_id"])) / len(wanted)
        for span, wanted in {"Next": ratings[is_unseen & is_last], "Ever": ratings[is_unseen]}.items()
        for name, each in picks.items()
    }
