"""A fifth of the items are taken out of the logs, and the model must choose among them by their features."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
from contenders import MODELS, Ablation, our_ranker, ranker_of, train_ours
from tasks import COLUMNS, later_clicks, next_page, read_kuairand

from topk_reinforce.ingest.sources import digest_of
from topk_reinforce.simulation.production import ProductionWorld, Service

FEATURES = "video_features_basic_pure.csv"
WITHHELD_SHARE, SLATE, SHUFFLES = 0.2, 20, 20
TRUE_GENRES, ITEMS_A_BRAND = 0.8, 8


def of_withheld_videos(folder: Path, overrides: list[str], seed: int) -> dict[str, float]:
    """Recall@20 of later clicks on videos that training never saw, with only those to choose from."""
    random, videos = np.random.default_rng(seed), pd.read_csv(folder / FEATURES, dtype=str).video_id
    withheld = set(random.choice(videos, int(WITHHELD_SHARE * len(videos)), replace=False))
    logs, later = read_kuairand(folder)
    logs = logs.loc[~logs.item_id.isin(withheld), COLUMNS]
    histories, wanted = later_clicks(logs, later[later.item_id.isin(withheld)])
    module = train_ours(logs, seed, Ablation([f"catalogue.path={folder / FEATURES}", *overrides])).module
    slates = our_ranker(module, exclude=videos[~videos.isin(withheld)].tolist())(histories, SLATE)

    def recall(slates: np.ndarray) -> float:
        pairs = zip(slates, wanted, strict=True)
        return float(np.mean([len(items.intersection(slate)) / len(items) for slate, items in pairs]))

    return {
        "Chance": SLATE / len(withheld),
        "Another user's slate": np.mean([recall(random.permutation(slates)) for _ in range(SHUFFLES)]),
        "The user's own slate": recall(slates),
    }


def of_withheld_items(service: Service, first_seed: int, seed: int) -> dict[str, float]:
    """True reward per slot. An item's genre is mostly its topic, and its brand says nothing."""
    world, random = ProductionWorld(service, first_seed + seed), np.random.default_rng(seed)
    is_new, is_true = random.random((2, service.items)) < [[WITHHELD_SHARE], [TRUE_GENRES]]
    genres = np.where(is_true, world.topic, random.integers(service.dimensions, size=service.items))
    brands = random.integers(service.items // ITEMS_A_BRAND, size=service.items)
    path = f"{os.environ[MODELS]}/{digest_of(repr((service, seed)))}.parquet"
    catalogue = pd.DataFrame({"item_id": world.item_ids, "genre": genres, "brand_id": brands})
    catalogue.to_parquet(path)
    logs = world.collect_logs()
    logs = logs[~logs.item_id.isin(world.item_ids[is_new])]
    module = train_ours(logs, seed, Ablation([f"catalogue.path={path}"])).module

    def clicks_in_genre(histories: list[list[int]]) -> np.ndarray:
        clicks = np.array([np.bincount(genres[rows], minlength=service.dimensions) for rows in histories])
        return np.where(is_new, clicks[:, genres], -1)

    rankers = {
        "Chance": ranker_of(
            pd.Index(world.item_ids), lambda rows: is_new + random.random((len(rows), len(is_new)))
        ),
        "The user's most clicked genre": ranker_of(pd.Index(world.item_ids), clicks_in_genre),
        "The user's own slate": our_ranker(module, exclude=world.item_ids[~is_new].tolist()),
    }
    score = next_page(world, logs).score
    return {name: score(ranker) for name, ranker in rankers.items()}
