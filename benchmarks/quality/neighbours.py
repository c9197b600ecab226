"""Similar items and explanations, on MovieLens."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

import topk_reinforce as topk

NEIGHBOURS, WELL_KNOWN, EXPLAINED_USERS = 10, 20, 100


def on_movielens(folder: Path, seed: int) -> dict[str, float]:
    """ALS keeps the best of its settings for each figure."""
    from implicit.als import AlternatingLeastSquares

    ratings, films = pd.read_csv(folder / "ratings.csv"), pd.read_csv(folder / "movies.csv", index_col=0)
    logs = ratings.rename(columns={"userId": "user_id", "movieId": "item_id"}).assign(reward=1)
    model = topk.fit(logs, {"seed": seed}, progress=False)
    columns, ids = pd.factorize(logs.item_id)
    seen = sparse.csr_matrix((np.ones(len(logs), "f4"), (logs.user_id, columns)))
    genres, viewers = films.genres[ids].str.get_dummies().to_numpy(), seen.T.toarray() > 0

    def figures(neighbours: np.ndarray) -> pd.Series:
        both, either = (
            join(viewers[:, None], viewers[neighbours]).sum(axis=2)
            for join in (np.logical_and, np.logical_or)
        )
        rows = {
            "share a genre": (genres[:, None] & genres[neighbours]).any(axis=2),
            "viewers in common": both / either,
        }
        groups = {
            "Every film": slice(None),
            f"{WELL_KNOWN} ratings or more": viewers.sum(axis=1) >= WELL_KNOWN,
        }
        return pd.Series(
            {f"{group}: {x}": rows[x][some].mean() for group, some in groups.items() for x in rows}
        )

    rivals = []
    for factors, penalty in [(32, 0.1), (64, 0.1), (100, 0.01), (64, 10.0)]:
        als = AlternatingLeastSquares(factors, penalty, random_state=seed)
        als.fit(seen, show_progress=False)
        found = als.similar_items(np.arange(len(ids)), NEIGHBOURS + 1)[0]
        rivals.append(figures(np.array([row[row != own][:NEIGHBOURS] for own, row in enumerate(found)])))
    ours = model.similar_items(ids, NEIGHBOURS).similar_id
    return {
        **pd.concat(rivals, axis=1).max(axis=1).add_suffix(", ALS"),
        **figures(ids.get_indexer(ours).reshape(-1, NEIGHBOURS)).add_suffix(", ours"),
        "Explanations that beat a random event": _explained(model, logs, np.random.default_rng(seed)),
    }


def _explained(model: topk.Recommender, logs: pd.DataFrame, random: np.random.Generator) -> float:
    """The random event is another of the latest 50. An item with no explanation counts as a failure."""
    wins = []
    for history in logs.sort_values("timestamp").groupby("user_id").item_id.agg(list)[:EXPLAINED_USERS]:
        history = list(map(str, history[-50:]))
        (slate,) = model.recommend([history], k=10, greedy=True)
        for place, reason in zip(slate, model.explain([history], [slate])[0], strict=True):
            removed = reason, random.choice([item for item in history if item != reason])
            (named,), (other,) = model.recommend(
                [[x for x in history if x != each] for each in removed], include=[place.item]
            )
            wins.append(reason is not None and named.score < other.score)
    return float(np.mean(wins))
