import numpy as np
import pytest
import tensorflow as tf
from scipy.special import expit
from support import random_checkpoint

from topk_reinforce.models.data.batches import History
from topk_reinforce.models.data.trajectory import RECENT_IGNORED
from topk_reinforce.models.layers.cfn import CFN
from topk_reinforce.models.layers.encoder import gap_buckets
from topk_reinforce.models.layers.windows import Past, UnsharedWindows
from topk_reinforce.models.tracing import traced

MINUTE = 60_000


def past_of(items, times=None, rewards=None, contexts=None, places=None, now=0):
    """Of several records. By default each has one state, after all its events."""
    items = tf.constant(items, tf.int32)
    history = History(
        items,
        tf.zeros_like(items, tf.int64) if times is None else tf.constant(times, tf.int64),
        tf.zeros([*items.shape, 0], tf.int32) if contexts is None else tf.constant(contexts, tf.int32),
        tf.ones(items.shape) if rewards is None else tf.constant(rewards, tf.float32),
    )
    records, lengths = np.int32(places or [(row, items.shape[1]) for row in range(len(items))]).T
    return Past.of(history, records, lengths, np.full(len(records), now))


def test_the_cfn_follows_the_papers_equation():
    layer, inputs = CFN(4), np.random.default_rng(0).normal(size=(3, 6, 4)).astype(np.float32)
    (w_z, w_i), (b_z, b_i), (u_z, u_i) = (
        np.split(weight.numpy(), 2, axis=-1)
        for weight in (layer.cell.gate_kernel, layer.cell.gate_bias, layer.cell.recurrent_kernel)
    )
    state, expected = np.zeros((3, 4)), []
    for u in inputs.transpose(1, 0, 2):
        z, i = expit(state @ u_z + u @ w_z + b_z), expit(state @ u_i + u @ w_i + b_i)
        state = z * np.tanh(state) + i * np.tanh(u @ layer.cell.input_kernel.numpy())
        expected.append(state)
    past = past_of(np.zeros((3, 6)), places=[(row, length) for row in range(3) for length in range(1, 7)])
    found = layer.states(tf.reshape(inputs, [-1, 4]), past)
    np.testing.assert_allclose(found, np.stack(expected, axis=1).reshape(-1, 4), atol=1e-5)


@pytest.mark.parametrize("as_graph", [False, True])
def test_packed_states_and_their_own_gradient_equal_served_ones_and_autodiff(as_graph):
    encoder, random = random_checkpoint(contexts={"tab": ["a", "b"]}).model.encoder, np.random.default_rng(0)
    past = past_of(
        random.integers(12, size=(4, 6)),
        random.integers(1, 60 * MINUTE, size=(4, 6)).cumsum(axis=1),
        random.choice([1, 1, 0, -1], size=(4, 6)),
        random.integers(2, size=(4, 6, 1)),
        [(0, 2), (0, 0), (1, 6), (1, 3), (2, 0), (3, 2), (3, 2)],
    )

    def with_gradients(as_served):
        with tf.GradientTape() as tape:
            states = encoder.states(
                past._replace(reactions=UnsharedWindows(*past.reactions)) if as_served else past
            )
            loss = tf.reduce_sum(tf.sin(states + np.arange(7, dtype="f4")[:, None]))
        return [states, *map(tf.convert_to_tensor, tape.gradient(loss, encoder.trainable_weights))]

    packed = (traced(with_gradients) if as_graph else with_gradients)(False)
    for found, expected in zip(packed, with_gradients(True), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-5)


def test_the_windows_of_a_request_have_the_sums_that_training_gives_them():
    random = np.random.default_rng(0)
    history = History(
        tf.constant(random.integers(-1, 12, size=(9, 14)), tf.int32),
        tf.constant(random.choice([0, 1, 40], (9, 14)).cumsum(axis=1) * MINUTE),
        tf.zeros([9, 14, 0], tf.int32),
        tf.constant(random.choice([1, 0, 0, -1], size=(9, 14)), tf.float32),
    )
    times = history.times[:, -1] + random.choice([0, 60], 9) * MINUTE
    served, trained = Past.at_end(history, times), Past.of(history, tf.range(9), tf.fill([9], 14), times)
    for ours, theirs in zip(served[:2], trained[:2], strict=True):
        values = random.normal(size=(len(ours.events.items), 3)).astype("f4")
        np.testing.assert_allclose(ours.sums(values), theirs.sums(values), atol=1e-5)


@pytest.mark.parametrize("cell", ["cfn", "gru", "lstm"])
def test_states_start_at_zero_and_depend_on_each_earlier_input_only(cell):
    encoder = random_checkpoint(contexts={"tab": ["a", "b"]}, cell=cell).model.encoder

    def states(item=2, time=5000, context=0):
        places = [(0, length) for length in range(4)]
        past = past_of([[1, item, 3]], [[1000, time, 9000]], None, [[[0], [context], [0]]], places)
        return encoder.states(past).numpy()

    assert states().shape == (4, 8)
    assert not states()[0].any()
    for changed in (states(item=7), states(time=1001), states(context=1)):
        np.testing.assert_array_equal(changed[:2], states()[:2])
        assert not np.allclose(changed[2], states()[2])


def test_gaps_are_on_a_log_scale_and_unknown_beside_an_unknown_time_or_another_record():
    start = 1_700_000_000_000
    times = [[start, start, start + 500, start + 5500, 0, start + 9000]] * 2
    found = gap_buckets(past_of(np.zeros((2, 6)), times).reactions)
    assert found.numpy().tolist() == [-1, 0, 1, 3, -1, -1] * 2


def contents(windows, state=-1):
    return [
        windows.events.items[start : windows.ends[state]].numpy().tolist() for start in windows.starts[state]
    ]


@pytest.mark.parametrize(
    ("minute", "reactions", "ignored"),
    [
        (0, [[1, 3, 5, 6], [3, 5, 6], [5, 6]], [[2, 4, 7, 8], [4, 7, 8], [8]]),
        (130, [[1, 3, 5, 6], [3, 5, 6], [5, 6]], [[2, 4, 7, 8], [4, 7, 8], [8]]),
        (140, [[1, 3, 5, 6], [], [5, 6]], [[2, 4, 7, 8], [], [8]]),
    ],
    ids=["no time", "the visit goes on", "a new visit"],
)
def test_the_windows_follow_pages_visits_and_the_time_of_the_request(minute, reactions, ignored):
    minutes, rewards = np.array([1, 1, 100, 100, 101, 101, 101, 102, 102]), [1, 0, 1, 0, 1, -1, 0, 0, 1]
    items = [[9] * 9, [1, 2, 3, 4, 5, 6, 7, 8, -1]]
    past = past_of(items, [minutes * MINUTE] * 2, [rewards] * 2, now=minute * MINUTE)
    assert (contents(past.reactions), contents(past.ignored)) == (reactions, ignored)


def test_with_no_times_each_event_is_a_visit_and_only_the_latest_ignored_ones_count():
    past = past_of([[1, 2, *[3] * 100, 4]], rewards=[[1, 1, *[0] * 101]])
    assert contents(past.reactions) == [[1, 2], [], [2]]
    assert list(map(len, contents(past.ignored))) == [RECENT_IGNORED, 1, RECENT_IGNORED]
