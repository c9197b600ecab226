import numpy as np
import pytest
from scipy.special import softmax
from support import log_frame, random_checkpoint, random_learner, with_counts

from topk_reinforce.models.data.features import ItemFeatures
from topk_reinforce.models.priors.popularity import offsets_in_service
from topk_reinforce.models.settings import LossSettings

COUNTS = {"a": 899, "b": 89, "c": 9, "unshown": 0}


def untrained(correction, rewarded):
    checkpoint = random_checkpoint(
        items=4, scale=0, temperature=2.0, loss=LossSettings(correction=correction)
    )
    return random_learner(with_counts(checkpoint, COUNTS), rewarded, scale=0)


@pytest.mark.parametrize(
    ("correction", "rewarded", "expected"),
    [("none", 20, [900, 90, 10, 1]), ("top_k", 100, [900, 90, 10, 1]), ("top_k", 20, [1, 1, 1, 1])],
    ids=["uncorrected", "clicks alone", "corrected"],
)
def test_popularity_is_served_unless_it_can_be_corrected_for(correction, rewarded, expected):
    biases = untrained(correction, rewarded).network.policy.vectors.numpy()[:, -1]
    np.testing.assert_allclose(softmax(biases / 2), expected / np.sum(expected), rtol=1e-4)


@pytest.mark.parametrize(("correction", "expected"), [("none", [0.9, 0.09, 0.01]), ("top_k", [1 / 3] * 3)])
def test_an_item_that_was_never_shown_has_no_part_in_training(correction, expected):
    logits = untrained(correction, 20).policy.vectors(np.arange(4))[:, -1] / 2
    np.testing.assert_allclose(softmax(logits), [*expected, 0], atol=1e-5)


@pytest.mark.parametrize(("half_life", "lead"), [("24", np.log(42 / 12)), ("null", 0)])
def test_of_two_items_shown_equally_often_the_one_shown_lately_leads(ingest, half_life, lead):
    end, two_days = 1_700_000_000, 2 * 86_400
    rows = [(user, item, end - age, 1) for user in range(40) for item, age in [("new", 0), ("old", two_days)]]
    vocabulary = ingest(log_frame(*rows), f"window.half_life_hours={half_life}").vocabulary
    offsets = dict(zip(vocabulary.item_ids, offsets_in_service(vocabulary), strict=True))
    assert offsets["new"] - offsets["old"] == pytest.approx(lead, abs=1e-5)


def test_a_new_item_is_presumed_as_popular_as_those_with_its_features():
    counts = np.array([90, 10] * 100 + [0, 0])
    shown = {f"i{row}": count for row, count in enumerate(counts)}
    vocabulary = with_counts(random_checkpoint(items=len(counts)), shown).vocabulary
    rows = np.arange(len(counts))
    brands = ItemFeatures(
        ["big", "small"], np.arange(len(rows) + 1), rows % 2, np.ones(len(rows)), np.zeros((len(rows), 0))
    )
    offsets, plain = offsets_in_service(vocabulary, brands), offsets_in_service(vocabulary)
    np.testing.assert_allclose(offsets[-2:], offsets[:2], atol=0.05)
    np.testing.assert_array_equal(offsets[:-2], plain[:-2])
