"""What a request adds beside its query: followers, ignored items, and its time."""

import numpy as np
import pytest
import tensorflow as tf
from examples import answers, assert_same_slate, example, items_of
from support import counted, random_checkpoint

from topk_reinforce.models.data.vocabulary import Lookup, Vocabulary
from topk_reinforce.models.layers.followers import FollowerCounts
from topk_reinforce.serving import Event
from topk_reinforce.serving.export.candidates import QueryEncoder
from topk_reinforce.serving.export.request import default_request
from topk_reinforce.serving.predictor import Predictor

MINUTE = 60_000


@pytest.fixture
def ask(shop, flavour):
    return lambda history, **options: Predictor(shop.served[flavour]).recommend(
        [history], greedy=True, **options
    )[0]


def test_followers_lead_the_slate_once_each_wherever_the_index_ranks_them(ask):
    assert set(items_of(ask(["i5"]))[:3]) == {"i3001", "i3002", "i4005"}
    slate = items_of(ask([Event("i5", 1), Event("i6", 1)]))
    assert (set(slate[:2]), set(slate[2:4]), len(set(slate))) == ({"i3001", "i3002"}, {"i4005", "i4006"}, 10)
    for history in (["i5", "i500"], [Event("i5", reward=-1)]):
        assert not {"i3001", "i3002", "i4005"} <= set(items_of(ask(history)))


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"exclude": ["i3001"]}, {"i3002", "i4005"}),
        ({"require": {"half": 0}}, {"i3002"}),
        ({"include": ["i1", "i2", "i4005", "i7"]}, {"i4005"}),
    ],
)
def test_a_follower_obeys_exclusions_filters_and_blocks(ask, options, expected):
    assert {"i7", "i3001", "i3002", "i4005"}.intersection(items_of(ask(["i5"], **options))) == expected


def test_an_ignored_page_is_marked_down_and_not_barred(ask):
    liked = [Event("i500", MINUTE)]
    first = items_of(ask(liked))
    ignored = [Event(item, 2 * MINUTE, reward=0) for item in first]
    assert len(set(first) & set(items_of(ask(liked + ignored)))) < len(first) / 2
    assert sorted(items_of(ask(liked + ignored, include=first))) == sorted(first)


def test_a_request_after_a_silence_starts_a_new_visit_in_the_library_and_the_signature(ask, shop, flavour):
    history = [Event("i500", MINUTE), Event("i501", 2 * MINUTE, reward=0)]
    assert_same_slate(ask(history), ask(history, time_ms=20 * MINUTE))
    later = ask(history, time_ms=99 * MINUTE)
    assert items_of(ask(history)) != items_of(later)
    given = {
        "history": ["i500", "i501"],
        "history_times": [MINUTE, 2 * MINUTE],
        "history_rewards": [1.0, 0.0],
    }
    row = example(**given, request_time=99 * MINUTE, temperature=0.0)
    assert_same_slate(later, answers(shop.served[flavour], [row])[0])


def test_earlier_likes_lead_only_by_their_share():
    checkpoint = random_checkpoint()
    checkpoint.followers = FollowerCounts(*np.int32([[1, 2], [5, 6]]), *np.float32([[9, 9], [0, 0], [9, 9]]))
    request = default_request(tf.constant([["i1", "i2"]]), 0, False)
    assert QueryEncoder(checkpoint)(request).followers.rows.numpy().tolist() == [[6]]
    checkpoint.model.earlier_leaders.assign(0.25)
    rows, ((earlier, latest),) = (values.numpy() for values in QueryEncoder(checkpoint)(request).followers)
    assert rows.tolist() == [[5, 6]] and earlier == pytest.approx(latest / 4) and latest


def test_an_argument_finds_the_id_that_a_text_log_spelt_as_pandas_does():
    lookup = Lookup(Vocabulary(counted(["7.0", "8.0", "8"]), {"member": counted(["True", "FALSE"])}))
    np.testing.assert_array_equal(lookup.items(tf.constant(["7", "7.0", "8", "8.0"])), [0, 0, 2, 1])
    np.testing.assert_array_equal(lookup.contexts(tf.constant([["true"], ["false"]])), [[0], [1]])


def test_a_rest_turns_the_query_round_after_that_run_of_likes_and_no_other():
    checkpoint = random_checkpoint()

    def query(*rewards):
        request = default_request(tf.constant([[f"i{n}" for n in range(len(rewards))]]), 0, False)._replace(
            history_rewards=tf.constant([rewards], tf.float32),
            history_times=MINUTE * np.arange(1, len(rewards) + 1)[None],
        )
        return QueryEncoder(checkpoint)(request).vectors[0, :-1].numpy()

    # A caller who sends no ignored events could never end a rest.
    histories = [(0, 1, 1), (1, 0, 1), (0, 1, 1, 1), (1, 1)]
    before = np.array([query(*each) for each in histories])
    checkpoint.model.rests[2].assign(1.0)
    np.testing.assert_allclose([query(*each) for each in histories], before * [[-1], [1], [1], [1]])
