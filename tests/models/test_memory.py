"""What one run's counts pass on to the next."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from support import ingest_frame

from topk_reinforce.ingest.summary import PreviousLogs
from topk_reinforce.models.data.vocabulary import rows_in
from topk_reinforce.models.priors.counted import Priors
from topk_reinforce.models.priors.memory import Memory
from topk_reinforce.models.settings import LossSettings, ModelSettings
from topk_reinforce.models.training.loop import new_model

ITEMS, HOUR = 40, 3_600_000
RATES = np.where(np.arange(ITEMS) < 4, 0.6, 0.1)


def hour_of_logs(hour, items=range(ITEMS), propensity=0.5, by_topic=True):
    """Each user is mostly shown one of four topics, and the first item of each is far the best."""
    random, users = np.random.default_rng(hour), np.arange(200).repeat(30)
    shown = random.choice([item for item in items if item % 4 == 0], len(users))
    shown += np.where(
        random.random(len(users)) < 0.9 * by_topic, users % 4, random.integers(4, size=len(users))
    )
    times = 1_700_000_000_000 + hour * HOUR + random.integers(HOUR, size=len(users))
    columns = {"user_id": users, "item_id": shown, "timestamp": times, "propensity": propensity}
    return pd.DataFrame(columns | {"reward": random.random(len(users)) < RATES[shown]})


def count(folder, logs, earlier=None):
    previous = earlier and PreviousLogs(0, earlier.corpus.vocabulary_folder, earlier.corpus.summary.traffic)
    corpus = ingest_frame(pd.concat(logs), folder, "columns.propensity=propensity", previous=previous)
    ids, memory = corpus.vocabulary.items["value"], None
    if earlier:
        earlier.priors.memory.save(f"{folder}/memory.npz")
        rows = rows_in(earlier.corpus.vocabulary.items["value"], ids)
        memory = Memory.load(f"{folder}/memory.npz").for_rows(rows)
    priors = Priors.count(corpus, new_model(corpus, ModelSettings(dimensions=16), LossSettings(), 0), memory)
    return SimpleNamespace(corpus=corpus, priors=priors, rows=np.argsort(list(map(int, ids.to_pylist()))))


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    return count(tmp_path_factory.mktemp("memory") / "first", [hour_of_logs(0), hour_of_logs(1)])


def test_rows_that_are_read_again_count_once(first, tmp_path):
    again = count(tmp_path / "again", [hour_of_logs(0), hour_of_logs(1)], first).priors
    assert not again.unread.any()
    np.testing.assert_allclose(again.memory.tally, first.priors.memory.tally, rtol=1e-3)
    np.testing.assert_allclose(again.variances, first.priors.variances, rtol=1e-2)


def test_a_sliding_window_knows_what_all_the_logs_would(first, tmp_path):
    hours = list(map(hour_of_logs, range(3)))
    slid, whole = count(tmp_path / "slid", hours[1:], first), count(tmp_path / "whole", hours)
    found, wanted = (each.priors.memory for each in (slid, whole))
    np.testing.assert_allclose(
        np.array(found.tally)[:3, slid.rows], np.array(wanted.tally)[:3, whole.rows], rtol=0.01
    )
    assert np.std(found.fit.biases[slid.rows] - wanted.fit.biases[whole.rows]) < 0.05


def test_an_item_that_is_no_longer_shown_keeps_its_worth_and_its_topic(first, tmp_path):
    later = count(tmp_path / "later", [hour_of_logs(2, items=range(4, ITEMS))], first)
    biases, vectors = later.priors.memory.fit.biases[later.rows], later.priors.critic.vectors[later.rows]
    assert biases[:4].mean() - biases[4:].mean() == pytest.approx(np.log(0.6 / 0.4 * 9), abs=0.4)
    assert (vectors[:4] @ vectors[4:8].T).diagonal().min() > 0.7


@pytest.mark.parametrize(("propensity", "is_news"), [(1.0, False), (0.5, True)], ids=["ours", "another's"])
def test_what_our_own_model_showed_does_not_place_an_item(first, tmp_path, propensity, is_news):
    logs = [hour_of_logs(hour, range(ITEMS - 4, ITEMS), propensity, by_topic=False) for hour in (2, 3, 4)]
    later = count(tmp_path / "later", logs, first)
    before, now = (each.priors.memory.spectrum.audience[each.rows][-4:] for each in (first, later))
    assert (now > 2 * before).all() == is_news
    vectors = later.priors.critic.vectors[later.rows]
    assert is_news or (vectors[-4:] @ vectors[:4].T).diagonal().min() > 0.7


@pytest.mark.parametrize("began", [0, 2], ids=["from the start", "later"])
def test_a_cold_start_knows_our_slates_by_propensities_of_1_that_begin_later(tmp_path, began):
    logs = [hour_of_logs(hour, propensity=1.0 if hour >= began else 0.5) for hour in range(3)]
    tally = count(tmp_path / "cold", logs).priors.memory.tally
    assert tally.picked.sum() == 6000 * (began or 3)
