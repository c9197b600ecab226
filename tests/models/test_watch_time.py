"""Rewards that come in sizes: nearly every impression has one, and a few are huge."""

import numpy as np
import pandas as pd
import pytest

import topk_reinforce as topk
from topk_reinforce.models.data.features import ItemFeatures
from topk_reinforce.models.priors.sizes import Sizes

VIDEOS, SECOND = 80, 1000


def sizes_of(items, sizes, features=None):
    sizes = sizes / sizes.mean()
    return Sizes.fit(items, sizes, np.bincount(items), np.bincount(items, sizes), features)


def test_a_size_is_shrunk_by_its_evidence():
    random = np.random.default_rng(0)
    items, truth = random.integers(300, size=9000), random.lognormal(0, 0.3, 300)
    sizes = truth[items] * random.exponential(size=len(items))
    found = sizes_of(np.append(items, 300), np.append(sizes, 6))
    assert np.corrcoef(found.means[:300], truth)[0, 1] > 0.8
    assert found.means[300] < np.quantile(found.means, 0.95) and found.variances.argmax() == 300
    assert found.dispersion == pytest.approx(1, abs=0.15)


def test_features_explain_what_they_can_of_a_rare_items_size():
    random, is_long = np.random.default_rng(0), np.arange(400) % 2
    features = ItemFeatures(
        ["short", "long"], np.arange(401), is_long, np.ones(400), np.zeros((400, 0), "f4")
    )
    items = np.append(np.arange(400), random.integers(400, size=1600))
    means = sizes_of(items, (0.5 + is_long[items]) * random.exponential(size=2000), features).means
    np.testing.assert_allclose(means, 0.5 + is_long, atol=0.25)


def test_clicks_have_one_size():
    found = sizes_of(np.arange(90) % 7, np.ones(90))
    assert (found.means == 1).all() and not found.variances.any() and not found.dispersion


@pytest.fixture(scope="module")
def model():
    """Users watch the videos of their own parity, and swipe most others. One fluke was left playing."""
    random, users = np.random.default_rng(0), np.arange(500).repeat(30)
    videos = (
        2 * random.integers(VIDEOS // 2, size=len(users)) + (users + (random.random(len(users)) < 0.4)) % 2
    )
    is_watched = random.random(len(users)) < np.where(videos % 2 == users % 2, 0.6, 0.1)
    played = random.exponential(np.where(is_watched, 30 * SECOND, SECOND)).round()
    logs = pd.DataFrame({"user_id": users, "item_id": videos, "reward": played})
    logs.loc[np.arange(0, 90, 30), ["item_id", "reward"]] = 1000, 300 * SECOND
    logs["timestamp"] = 1_700_000_000 + 60 * (np.arange(len(logs)) % 30)
    catalogue = pd.DataFrame({"item_id": [*range(VIDEOS), 1000]})
    catalogue["Title"] = "<b>Video</b> " + catalogue.item_id.astype(str)
    settings = {"model.dimensions": 16, "training.epochs": 2, "serving.k": 8}
    return topk.fit(logs, settings, catalogue=catalogue, progress=False)


def even_share(model, history):
    (slate,) = model.recommend([history], greedy=True)
    assert "1000" not in [place.item for place in slate]
    return np.mean([int(place.item) % 2 == 0 for place in slate])


def test_full_views_and_swipes_give_different_slates_and_a_fluke_is_in_neither(model):
    views, swipes = ([topk.Event(2 * n, reward=ms) for n in range(8)] for ms in (30 * SECOND, 200))
    assert even_share(model, views) == 1 and even_share(model, swipes) < 0.5


def test_an_event_with_no_reward_is_a_like_whatever_the_unit(model):
    ids = [0, 2, 4, 6, 8]
    assert even_share(model, ids) == even_share(model, list(map(topk.Event, ids))) == 1
    assert even_share(model, [topk.Event(item, reward=1.0) for item in ids]) < 1


def test_the_report_names_the_items_of_its_samples_as_text(model):
    report = model.evaluate()
    item = report.to_dict()["samples"][0]["slate"][0]
    assert f"&lt;b&gt;Video&lt;/b&gt; {item}<" in report.to_html()
    assert report.to_dict()["spread"]["overlap"] < 0.6
