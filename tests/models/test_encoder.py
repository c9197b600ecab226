import numpy as np
import pytest
import tensorflow as tf
from scipy.special import expit
from support import random_checkpoint

from topk_reinforce.models.data.batches import History
from topk_reinforce.models.layers.cfn import CFN
from topk_reinforce.models.layers.encoder import gap_buckets
from topk_reinforce.models.tracing import traced

INPUTS = np.random.default_rng(0).normal(size=(3, 6, 4)).astype(np.float32)


def test_the_cfn_follows_the_papers_equation():
    layer = CFN(4)
    (w_z, w_i), (b_z, b_i), (u_z, u_i) = (
        np.split(weight.numpy(), 2, axis=-1)
        for weight in (layer.cell.gate_kernel, layer.cell.gate_bias, layer.cell.recurrent_kernel)
    )
    state, expected = np.zeros((3, 4)), []
    for u in INPUTS.transpose(1, 0, 2):
        z, i = expit(state @ u_z + u @ w_z + b_z), expit(state @ u_i + u @ w_i + b_i)
        state = z * np.tanh(state) + i * np.tanh(u @ layer.cell.input_kernel.numpy())
        expected.append(state)
    np.testing.assert_allclose(layer(INPUTS), np.stack(expected, axis=1), atol=1e-5)


@pytest.mark.parametrize("as_graph", [False, True])
def test_packed_states_and_their_own_gradient_equal_padded_ones_and_autodiff(as_graph):
    encoder, random = random_checkpoint(contexts={"tab": ["a", "b"]}).model.encoder, np.random.default_rng(0)
    history = History(
        tf.constant(random.integers(12, size=(4, 6)), tf.int32),
        tf.constant(random.integers(1, 10**6, size=(4, 6)).cumsum(axis=1)),
        tf.constant(random.integers(2, size=(4, 6, 1)), tf.int32),
        tf.constant(random.choice([1, -1], size=(4, 6)), tf.float32),
    )
    places = tf.constant([[0, 2], [0, 0], [1, 6], [1, 3], [2, 0], [3, 2], [3, 2]])

    def with_gradients(states_of):
        with tf.GradientTape() as tape:
            states = states_of()
            loss = tf.reduce_sum(tf.sin(states + np.arange(7, dtype="f4")[:, None]))
        return [states, *map(tf.convert_to_tensor, tape.gradient(loss, encoder.weights))]

    padded = with_gradients(lambda: tf.gather_nd(encoder(history), places))
    packed = (traced(with_gradients) if as_graph else with_gradients)(
        lambda: encoder.states_at(history, places[:, 0], places[:, 1])
    )
    for found, expected in zip(packed, padded, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize("cell", ["cfn", "gru", "lstm"])
def test_states_start_at_zero_and_depend_on_each_earlier_input_only(cell):
    encoder = random_checkpoint(contexts={"tab": ["a", "b"]}, cell=cell).model.encoder

    def states(item=2, time=5000, context=0):
        items, times = tf.constant([[1, item, 3]]), tf.constant([[1000, time, 9000]], tf.int64)
        return encoder(History(items, times, tf.constant([[[0], [context], [0]]]), tf.ones([1, 3]))).numpy()[
            0
        ]

    assert states().shape == (4, 8)
    assert not states()[0].any()
    for changed in (states(item=7), states(time=1001), states(context=1)):
        np.testing.assert_array_equal(changed[:2], states()[:2])
        assert not np.allclose(changed[2], states()[2])


def test_gaps_are_on_a_log_scale_and_unknown_beside_an_unknown_time():
    start = 1_700_000_000_000
    times = tf.constant([[start, start, start + 500, start + 5500, 0, start + 9000]], tf.int64)
    assert gap_buckets(times).numpy().tolist() == [[-1, 0, 1, 3, -1, -1]]
