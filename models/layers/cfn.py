"""The Chaos Free RNN (Laurent and von Brecht 2016), the paper's state transition."""

from collections.abc import Callable, Sequence
from typing import Any

import tensorflow as tf
import tf_keras as keras

from .packing import Packing
from .windows import Past

# A turn of a graph's loop costs several times the arithmetic of one request's step.
STEPS_A_TURN = 10


@keras.saving.register_keras_serializable("topk_reinforce")
class CFNCell(keras.layers.Layer):
    """One step of the paper's state transition, for `keras.layers.RNN`.

    s′ = z ⊙ tanh(s) + i ⊙ tanh(Wₐu), with z = σ(U_z s + W_z u + b_z) and i likewise (section 4.1).

    Args:
      units: The width of the state.
      input_initializer: Of Wₐ.
    """

    def __init__(self, units: int, input_initializer: Any = "orthogonal", **options: Any) -> None:
        super().__init__(**options)
        self.units = self.state_size = self.output_size = units
        self._input_initializer = keras.initializers.get(input_initializer)

    def build(self, input_shape: Any) -> None:
        width, units = input_shape[-1], self.units
        # The update gate starts almost open, so an early state already sums up many events.
        gate_bias = keras.initializers.Constant([3.0] * units + [0.0] * units)
        self.gate_kernel = self.add_weight("gate_kernel", [width, 2 * units])
        self.gate_bias = self.add_weight("gate_bias", [2 * units], initializer=gate_bias)
        self.input_kernel = self.add_weight(
            "input_kernel", [width, units], initializer=self._input_initializer
        )
        self.recurrent_kernel = self.add_weight("recurrent_kernel", [units, 2 * units])
        self.built = True

    def call(self, inputs: tf.Tensor, states: Sequence[tf.Tensor]) -> tuple[tf.Tensor, list[tf.Tensor]]:
        state = cfn_step(tf.nest.flatten(states)[0], *self.from_inputs(inputs), self.recurrent_kernel)
        return state, [state]

    def from_inputs(self, inputs: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """What does not depend on the state, and so can be worked out for all steps at once."""
        # The bias is kept out of the product: for one request, fusing it takes longer than both.
        products = inputs @ tf.concat([self.gate_kernel, self.input_kernel], axis=1)
        gate_inputs, candidates = tf.split(products, [2 * self.units, self.units], axis=-1)
        return gate_inputs + self.gate_bias, tf.tanh(candidates)

    def get_config(self) -> dict[str, Any]:
        initializer = keras.initializers.serialize(self._input_initializer)
        return super().get_config() | {"units": self.units, "input_initializer": initializer}


class CFN(keras.layers.Layer):
    """The default Cell."""

    def __init__(self, units: int, tied: bool = False) -> None:
        super().__init__()
        # With tied embeddings the state then starts as a sum of past items, which scores their neighbours.
        self.cell = CFNCell(units, keras.initializers.Identity(gain=2.0) if tied else "orthogonal")
        self.cell.build([units])

    def states(self, inputs: tf.Tensor, past: Past) -> tf.Tensor:
        """It spends nothing on padding. Exports leave it out: a custom gradient makes every load warn."""
        starts, lengths = past.sequences()
        packing, kernel = Packing.of(lengths), self.cell.recurrent_kernel.value()
        packed = tf.gather(
            tf.pad(inputs, [[0, 1], [0, 0]]), tf.gather(starts, packing.sequences) + packing.steps
        )
        previous = packing.after(packing.sequences, packing.steps)
        states = _recur(*self.cell.from_inputs(packed), kernel, packing.sizes, previous)
        steps = past.reactions.ends - past.reactions.starts[:, 0]
        return tf.gather(tf.pad(states, [[1, 0], [0, 0]]), packing.after(past.records, steps))

    def last(self, inputs: tf.Tensor, past: Past) -> tf.Tensor:
        """Leading zeros leave s₀ as it is."""
        inputs = past.reactions.padded(inputs, 0)
        (batch, steps, _), units = tf.unstack(tf.shape(inputs), 3), self.cell.units
        inputs = tf.pad(tf.transpose(inputs, [1, 0, 2]), [[-steps % STEPS_A_TURN, 0], [0, 0], [0, 0]])
        kernel, turns = self.cell.recurrent_kernel.value(), (steps + STEPS_A_TURN - 1) // STEPS_A_TURN
        given = [
            tf.reshape(values, [turns, STEPS_A_TURN, batch, values.shape[1]])
            for values in self.cell.from_inputs(tf.reshape(inputs, [-1, units]))
        ]

        def turn(done: tf.Tensor, state: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
            for step in zip(*(tf.unstack(tf.gather(values, done)) for values in given), strict=True):
                state = cfn_step(state, step[0], step[1], kernel)
            return done + 1, state

        return tf.while_loop(lambda done, _: done < turns, turn, (0, tf.zeros([batch, units])))[1]


def cfn_step(state: tf.Tensor, gate_inputs: tf.Tensor, candidate: tf.Tensor, kernel: tf.Tensor) -> tf.Tensor:
    """`gate_inputs` is [W_z u + b_z, W_i u + b_i], `candidate` is tanh(Wₐu), and `kernel` is [U_z, U_i]."""
    update_gate, input_gate = tf.split(tf.sigmoid(gate_inputs + state @ kernel), 2, axis=-1)
    return update_gate * tf.tanh(state) + input_gate * candidate


@tf.custom_gradient
def _recur(
    gate_inputs: tf.Tensor, candidates: tf.Tensor, kernel: tf.Tensor, sizes: tf.Tensor, previous: tf.Tensor
) -> tuple[tf.Tensor, Callable[[tf.Tensor], tuple[tf.Tensor | None, ...]]]:
    """The packed states, with a gradient that keeps only what must be sequential inside its loop.

    Autodiff would spend much of a training step dispatching the loop's small ops.
    """
    gate_inputs, candidates, kernel = map(tf.stop_gradient, (gate_inputs, candidates, kernel))
    units = kernel.shape[0]

    def step(state: tf.Tensor, gate_input: tf.Tensor, candidate: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        state = cfn_step(tf.slice(state, [0, 0], tf.shape(candidate)), gate_input, candidate, kernel)
        return state, state

    states = _scan(step, tf.zeros([sizes[0], units]), [gate_inputs, candidates], sizes)

    def gradient(upstream: tf.Tensor) -> tuple[tf.Tensor | None, ...]:
        before = tf.gather(tf.pad(states, [[1, 0], [0, 0]]), previous)
        gates, squashed = tf.sigmoid(gate_inputs + before @ kernel), tf.tanh(before)
        update_gate, input_gate = tf.split(gates, 2, axis=-1)
        by_gates = tf.raw_ops.SigmoidGrad(y=gates, dy=tf.concat([squashed, candidates], axis=-1))
        by_state, transposed = tf.raw_ops.TanhGrad(y=squashed, dy=update_gate), tf.transpose(kernel)

        def step_back(later: tf.Tensor, own: tf.Tensor, *slopes: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
            total = own + tf.pad(later, [[0, tf.shape(own)[0] - tf.shape(later)[0]], [0, 0]])
            return total * slopes[0] + (tf.concat([total, total], -1) * slopes[1]) @ transposed, total

        inputs = [tf.convert_to_tensor(upstream), by_state, by_gates]
        totals = _scan(step_back, tf.zeros([0, units]), inputs, sizes, backwards=True)
        of_gates = tf.concat([totals, totals], axis=-1) * by_gates
        return of_gates, totals * input_gate, tf.matmul(before, of_gates, transpose_a=True), None, None

    return states, gradient


def _scan(
    step: Callable[..., tuple[tf.Tensor, tf.Tensor]],
    first: tf.Tensor,
    inputs: list[tf.Tensor],
    sizes: tf.Tensor,
    backwards: bool = False,
) -> tf.Tensor:
    """`step` takes what is carried and one step of each packed input, and gives the next and an output."""
    count, shape = tf.size(sizes), tf.TensorShape([None, first.shape[1]])

    def array(like: tf.Tensor) -> tf.TensorArray:
        return tf.TensorArray(tf.float32, count, element_shape=[None, like.shape[1]], infer_shape=False)

    steps = [array(values).split(values, sizes) for values in inputs]

    def advance(done: tf.Tensor, carried: tf.Tensor, outputs: tf.TensorArray) -> tuple[object, ...]:
        number = count - 1 - done if backwards else done
        carried, output = step(carried, *(values.read(number) for values in steps))
        return done + 1, tf.ensure_shape(carried, shape), outputs.write(number, output)

    invariants = tf.TensorShape([]), shape, tf.TensorShape(None)
    outputs = tf.while_loop(lambda done, *_: done < count, advance, (0, first, array(first)), invariants)[2]
    return tf.ensure_shape(outputs.concat(), shape)
