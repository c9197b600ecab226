"""The alternatives that an engineer with impressions would write. Each yields a ranker for every setting."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from contenders import Ranker, ranker_of

from topk_reinforce.simulation.click_model import ClickModel

SMOOTHINGS = (5, 20, 50)


def click_rates(logs: pd.DataFrame, seed: int) -> Iterator[Ranker]:
    """Each item's mean reward, starting from some impressions' worth of the overall mean."""
    totals = logs.groupby("item_id").reward.agg(["sum", "size"])
    for smoothing in SMOOTHINGS:
        rates = ((totals["sum"] + smoothing * logs.reward.mean()) / (totals["size"] + smoothing)).to_numpy()
        yield ranker_of(totals.index, lambda rows, rates=rates: np.tile(rates, (len(rows), 1)))


def click_model(logs: pd.DataFrame, seed: int) -> Iterator[Ranker]:
    for ages in (False, True):
        model = ClickModel(logs, ages, seed)
        yield ranker_of(model.items, model.scores)
