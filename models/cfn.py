"""The Chaos Free RNN (Laurent and von Brecht 2016), the paper's state transition."""

from collections.abc import Callable

import tensorflow as tf
import tf_keras as keras


class CFN(keras.layers.Layer):
    """Runs the cell from s₀ = 0: [batch, steps, units] to the state after each step, of the same shape."""

    def __init__(self, units: int) -> None:
        super().__init__()
        # The update gate starts almost open, so an early state already sums up many events.
        gate_bias = keras.initializers.Constant([3.0] * units + [0.0] * units)
        self.gate_kernel = self.add_weight("gate_kernel", [units, 2 * units])
        self.gate_bias = self.add_weight("gate_bias", [2 * units], initializer=gate_bias)
        self.input_kernel = self.add_weight("input_kernel", [units, units], initializer="orthogonal")
        self.recurrent_kernel = self.add_weight("recurrent_kernel", [units, 2 * units])

    def call(self, inputs: tf.Tensor, training: bool = False) -> tf.Tensor:
        # What does not depend on the state is worked out for all steps at once.
        inputs = tf.transpose(inputs, [1, 0, 2])
        gate_inputs = _times(inputs, self.gate_kernel) + self.gate_bias
        candidates = tf.tanh(_times(inputs, self.input_kernel))
        # A custom gradient in an export makes every load of it warn.
        recur = _recur_for_training if training else _recur
        return tf.transpose(recur(gate_inputs, candidates, self.recurrent_kernel.value()), [1, 0, 2])


def cfn_step(state: tf.Tensor, gate_inputs: tf.Tensor, candidate: tf.Tensor, kernel: tf.Tensor) -> tf.Tensor:
    """s′ = z ⊙ tanh(s) + i ⊙ tanh(Wₐu), with z = σ(U_z s + W_z u + b_z) and i likewise (section 4.1).

    `gate_inputs` is [W_z u + b_z, W_i u + b_i], `candidate` is tanh(Wₐu), and `kernel` is [U_z, U_i].
    """
    update_gate, input_gate = tf.split(tf.sigmoid(gate_inputs + state @ kernel), 2, axis=-1)
    return update_gate * tf.tanh(state) + input_gate * candidate


def _recur(gate_inputs: tf.Tensor, candidates: tf.Tensor, kernel: tf.Tensor) -> tf.Tensor:
    """Steps come first in every tensor."""
    first = tf.zeros_like(candidates[0])
    return tf.scan(
        lambda state, step: cfn_step(state, step[0], step[1], kernel), (gate_inputs, candidates), first
    )


@tf.custom_gradient
def _recur_for_training(
    gate_inputs: tf.Tensor, candidates: tf.Tensor, kernel: tf.Tensor
) -> tuple[tf.Tensor, Callable[[tf.Tensor], tuple[tf.Tensor, ...]]]:
    """`_recur`, with a gradient that keeps only what must be sequential inside its loop.

    Autodiff would spend much of a training step dispatching the loop's small ops.
    """
    gate_inputs, candidates, kernel = map(tf.stop_gradient, (gate_inputs, candidates, kernel))
    states, zeros = _recur(gate_inputs, candidates, kernel), tf.zeros_like(candidates[0])

    def gradient(upstream: tf.Tensor) -> tuple[tf.Tensor, ...]:
        before = tf.concat([zeros[None], states[:-1]], axis=0)
        gates, squashed = tf.sigmoid(gate_inputs + _times(before, kernel)), tf.tanh(before)
        update_gate, input_gate = tf.split(gates, 2, axis=-1)
        by_gates = tf.concat([squashed, candidates], axis=-1) * gates * (1 - gates)
        by_state = update_gate * (1 - squashed**2)

        def step_back(later: tuple[tf.Tensor, ...], step: tuple[tf.Tensor, ...]) -> tuple[tf.Tensor, ...]:
            total = later[1] + step[0]
            through_gates = tf.matmul(tf.concat([total, total], -1) * step[1], kernel, transpose_b=True)
            return total, total * step[2] + through_gates

        totals, _ = tf.scan(step_back, (upstream, by_gates, by_state), (zeros, zeros), reverse=True)
        of_gates = tf.concat([totals, totals], axis=-1) * by_gates
        return of_gates, totals * input_gate, tf.matmul(_flat(before), _flat(of_gates), transpose_a=True)

    return states, gradient


def _times(values: tf.Tensor, kernel: tf.Tensor) -> tf.Tensor:
    """One large product, where a batched matmul would do a small one for each step."""
    return tf.reshape(_flat(values) @ kernel, [tf.shape(values)[0], tf.shape(values)[1], kernel.shape[1]])


def _flat(values: tf.Tensor) -> tf.Tensor:
    return tf.reshape(values, [-1, values.shape[-1]])
