"""What is counted before training, against a truth that is known."""

import numpy as np
import pytest
import tensorflow as tf
from scipy.special import expit
from support import log_frame, one_user_batch, random_checkpoint, random_learner

from topk_reinforce.models.data.return_scale import ReturnScale
from topk_reinforce.models.data.trajectory import UNDATED
from topk_reinforce.models.data.vocabulary import Lookup
from topk_reinforce.models.priors import click_model
from topk_reinforce.models.priors.appeal import Appeal
from topk_reinforce.models.priors.click_model import ClickModel, Inputs
from topk_reinforce.models.priors.counted import Priors
from topk_reinforce.models.priors.exposure import log_exposure
from topk_reinforce.models.priors.impressions import Sample, Sightings, read_impressions
from topk_reinforce.models.priors.lifetimes import Lifetimes, Presence
from topk_reinforce.models.priors.spectral import spectrum_of
from topk_reinforce.models.settings import LossSettings

SPAN = 10**6


def sample_of(items, times=None, users=None):
    zeros = np.zeros(len(items))
    return Sample(users, items, times, None, zeros, *[None] * 9, zeros > 0)


def spectral_vectors(*arguments):
    spectrum = spectrum_of(*arguments)
    return spectrum and spectrum.vectors


def lifetimes_of(items, times, published=None):
    first, last = np.full(items.max() + 1, 10 * SPAN), np.full(items.max() + 1, -1)
    np.minimum.at(first, items, times)
    np.maximum.at(last, items, times)
    return Lifetimes.of(Sightings(first, last, np.bincount(items)), times, published)


@pytest.fixture
def random():
    return np.random.default_rng(0)


def test_a_rare_item_that_is_first_shown_late_is_not_taken_for_a_new_one(random):
    items, times = random.zipf(1.3, 20_000) % 3000, random.integers(SPAN, size=20_000)
    times[0] = 9 * SPAN
    lifetimes = lifetimes_of(items, times)
    assert np.ptp(lifetimes.born) == 0 and Presence.of(lifetimes) is None
    assert lifetimes.end == pytest.approx(SPAN, rel=0.01)


def test_arrivals_and_departures_are_found_and_a_date_wins_unless_it_is_too_late(random):
    items, times = np.arange(4000) % 4, random.integers(SPAN, size=4000)
    times[items == 1] = SPAN // 2 + times[items == 1] // 2
    times[items == 2] //= 2
    found = lifetimes_of(items, times)
    np.testing.assert_allclose(
        [found.born / SPAN, found.gone / SPAN], [[0, 0.5, 0, 0], [1, 1, 0.5, 1]], atol=0.01
    )
    dated = lifetimes_of(items, times, np.array([UNDATED, SPAN // 4, SPAN, -99 * SPAN]))
    np.testing.assert_allclose(dated.born / SPAN, [0, 0.25, 0, -1], atol=0.01)


@pytest.mark.parametrize("softmax", ["exact", "sampled"])
def test_an_item_that_did_not_exist_has_no_part_in_that_moments_softmax(softmax):
    born, gone = np.zeros(12, int), np.full(12, 30)
    born[7], gone[8] = 25, 5
    priors = Priors(Lifetimes(np.array([0, 10, 20, 30]), born, gone))
    learner = random_learner(random_checkpoint(loss=LossSettings(softmax=softmax)), priors=priors)

    def untouched(time):
        batch = one_user_batch([1], [2, 3], [1, 0])._replace(times=tf.constant([time] * 2, tf.int64))
        with tf.GradientTape() as tape:
            loss = learner.losses_and_metrics(batch)["loss"]
        slopes = tape.gradient(loss, [learner.tables["tower_items"], learner.tables["behaviour_items"]])
        return [np.flatnonzero(~tf.convert_to_tensor(each).numpy().any(axis=1)).tolist() for each in slopes]

    assert [untouched(time) for time in (3, 15, 28)] == [[[7]] * 2, [[7, 8]] * 2, [[8]] * 2]


def test_a_new_item_is_not_blamed_for_its_few_impressions(random):
    born = np.append(np.zeros(50, int), [0, int(0.9 * SPAN)])
    counts = np.append(np.full(50, 400), [40, 40])
    items = np.arange(52).repeat(counts)
    times = random.integers(born[items], SPAN)
    exposure = log_exposure(items, times, lifetimes_of(items, times))
    np.testing.assert_allclose(exposure[[0, 50, 51]], [0, np.log(0.1), 0], atol=0.25)


def inputs_of(items, gains, exposure=0, **given):
    zeros = np.zeros(len(items), np.float32)
    covariates = np.zeros((len(items), click_model.AGEING - click_model.INTERCEPT), np.float32)
    covariates[:, 0], covariates[:, click_model.EXPOSURE - click_model.INTERCEPT] = 1, exposure
    rest = zeros, zeros.astype(int), zeros + 1, np.zeros((len(items), 2), np.float32)
    return Inputs(items, gains, *np.zeros((2, len(items), 3), np.float32), covariates, *rest)._replace(
        **given
    )


@pytest.mark.parametrize("trust", [0.0, 0.5])
def test_exposure_is_trusted_as_far_as_it_foretells_appeal(random, trust):
    exposure, biases = random.normal(size=2000), random.normal(0, 0.8, 2000)
    items = np.arange(2000).repeat(np.ceil(40 * np.exp(exposure)).astype(int))
    gains = random.random(len(items)) < expit(-2 + trust * exposure + biases)[items]
    inputs = inputs_of(items, gains, exposure[items])
    model = ClickModel.fit(inputs)
    assert (model.weights[click_model.EXPOSURE], model.spread) == pytest.approx((trust, 0.8), abs=0.08)
    assert np.corrcoef(Appeal.fit(model, inputs, 2000).biases, biases)[0, 1] > 0.75


def test_position_takes_no_credit_for_the_good_items_that_come_first_and_they_none_for_it(random):
    biases, items = random.normal(0, 0.7, 100), random.integers(100, size=(20_000, 4))
    items = np.take_along_axis(items, np.argsort(-biases[items] + random.normal(size=items.shape)), 1).ravel()
    bands, attention = np.tile([1, 2, 3, 4], 20_000), np.array([0, 1, 0.7, 0.5, 0.4])
    ages = random.random(len(items), np.float32)
    # Rates this high saturate, which counts of looks and clicks cannot tell from certainty.
    gains = random.random(len(items)) < expit(0.5 + biases[items]) * attention[bands] * np.exp(-0.5 * ages)
    inputs = inputs_of(items, gains, bands=bands, ages=ages)
    model = ClickModel.fit(inputs)
    np.testing.assert_allclose(np.exp(model.log_attention[1:5]), attention[1:], atol=0.03)
    assert model.weights[click_model.AGEING] == pytest.approx(0.5, abs=0.06)
    assert np.std(Appeal.fit(model, inputs, 100).biases - biases) < 0.3


@pytest.mark.parametrize(
    "gains", [[True] * 50, [True], [True, False]], ids=["all gain", "one row", "two rows"]
)
def test_degenerate_logs_give_finite_priors(gains):
    inputs = inputs_of(np.arange(len(gains)) % 3, np.array(gains))
    model = ClickModel.fit(inputs)
    appeal = Appeal.fit(model, inputs, 3)
    assert np.isfinite([*model.weights, *appeal.biases, *appeal.prior_means, appeal.policy_chance]).all()


def test_thin_evidence_counts_for_more_where_outstanding_items_exist(random):
    def estimate(rates):
        items = np.append(np.arange(len(rates)).repeat(200), [len(rates)] * 5)
        inputs = inputs_of(
            items, np.append(random.random(200 * len(rates)) < rates.repeat(200), np.arange(5) < 4)
        )
        model = ClickModel.fit(inputs)
        return expit(
            model.weights[click_model.INTERCEPT] + Appeal.fit(model, inputs, len(rates) + 1).biases[-1]
        )

    assert (
        estimate(np.full(250, 0.05)) < 0.2 < 0.6 < estimate(np.append(np.full(240, 0.05), np.full(10, 0.8)))
    )


def test_a_match_is_of_strictly_earlier_events_and_a_dislike_counts_against(ingest):
    rows = [("u", "a", 1, 1), ("u", "b", 1, -1), ("u", "c", 2, 0), ("u", "a", 3, 1), ("v", "b", 1, 0)]
    corpus = ingest(log_frame(*rows))
    _, sample, _ = read_impressions(
        corpus, Lookup(corpus.vocabulary), ReturnScale.of(corpus.summary.splits["train"])
    )
    vectors = np.float32(
        [{"a": [3, 0], "b": [0, 2], "c": [1, 1]}[item] for item in corpus.vocabulary.item_ids]
    )
    assert sorted(sample.matches(vectors)[..., 0].T.tolist()) == [[0, 0], [0, 0], [0, 0], [1, 13], [9, 13]]


def test_items_that_are_shown_to_the_same_people_get_like_vectors_and_chance_gets_short_ones(random):
    users = np.arange(300).repeat(40)
    by_topic = spectral_vectors(
        sample_of(users % 4 + 4 * random.integers(25, size=len(users)), users=users), 101, 32
    )
    by_chance = spectral_vectors(sample_of(random.integers(100, size=len(users)), users=users), 101, 32)
    assert by_topic[0] @ by_topic[4] > 0.7 > 0 > by_topic[0] @ by_topic[1]
    assert np.square(by_chance).sum(axis=1).max() < 0.3 and not by_topic[100].any()
    assert spectral_vectors(sample_of(users % 100, users=np.arange(len(users))), 100, 32) is None
