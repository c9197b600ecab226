import numpy as np
import pytest
import tensorflow as tf
from scipy.special import expit
from support import random_checkpoint

from topk_reinforce.models.cfn import CFN, cfn_step
from topk_reinforce.models.dataset import History
from topk_reinforce.models.encoder import gap_buckets

INPUTS = np.random.default_rng(0).normal(size=(3, 6, 4)).astype(np.float32)


def test_the_cfn_follows_the_papers_equation():
    layer = CFN(4)
    (w_z, w_i), (b_z, b_i), (u_z, u_i) = (
        np.split(weight.numpy(), 2, axis=-1)
        for weight in (layer.gate_kernel, layer.gate_bias, layer.recurrent_kernel)
    )
    state, expected = np.zeros((3, 4)), []
    for u in INPUTS.transpose(1, 0, 2):
        z, i = expit(state @ u_z + u @ w_z + b_z), expit(state @ u_i + u @ w_i + b_i)
        state = z * np.tanh(state) + i * np.tanh(u @ layer.input_kernel.numpy())
        expected.append(state)
    np.testing.assert_allclose(layer(INPUTS), np.stack(expected, axis=1), atol=1e-5)


def test_the_cfns_own_gradient_equals_autodiff():
    layer, inputs = CFN(4), tf.Variable(INPUTS)
    with tf.GradientTape(persistent=True) as tape:
        state, states = tf.zeros([3, 4]), []
        for u in tf.unstack(inputs, axis=1):
            gate_inputs, candidate = u @ layer.gate_kernel + layer.gate_bias, tf.tanh(u @ layer.input_kernel)
            state = cfn_step(state, gate_inputs, candidate, layer.recurrent_kernel)
            states.append(state)
        unrolled, own = (
            tf.reduce_sum(tf.sin(values) * INPUTS)
            for values in (tf.stack(states, 1), layer(inputs, training=True))
        )
    for weight in [inputs, *layer.weights]:
        np.testing.assert_allclose(tape.gradient(own, weight), tape.gradient(unrolled, weight), atol=1e-5)


@pytest.mark.parametrize("cell", ["cfn", "gru", "lstm"])
def test_states_start_at_zero_and_depend_on_each_earlier_input_only(cell):
    encoder = random_checkpoint(contexts={"tab": ["a", "b"]}, cell=cell).model.encoder

    def states(item=2, time=5000, context=0):
        items, times = tf.constant([[1, item, 3]]), tf.constant([[1000, time, 9000]], tf.int64)
        return encoder(History(items, times, tf.constant([[[0], [context], [0]]]))).numpy()[0]

    assert states().shape == (4, 8)
    assert not states()[0].any()
    for changed in (states(item=7), states(time=1001), states(context=1)):
        np.testing.assert_array_equal(changed[:2], states()[:2])
        assert not np.allclose(changed[2], states()[2])


def test_gaps_are_on_a_log_scale_and_unknown_beside_an_unknown_time():
    start = 1_700_000_000_000
    times = tf.constant([[start, start, start + 500, start + 5500, 0, start + 9000]], tf.int64)
    assert gap_buckets(times).numpy().tolist() == [[-1, 0, 1, 3, -1, -1]]
