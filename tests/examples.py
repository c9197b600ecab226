"""Requests for the `examples` signature, made with TensorFlow's own classes."""

import numpy as np
import tensorflow as tf


def example(**features):
    made = tf.train.Example()
    for name, given in features.items():
        values, feature = np.ravel(given).tolist(), made.features.feature[name]
        if values and isinstance(values[0], float):
            feature.float_list.value.extend(values)
        elif values and isinstance(values[0], int):
            feature.int64_list.value.extend(map(int, values))
        else:
            feature.bytes_list.value.extend([value.encode() for value in values])
    return made.SerializeToString()


def answers(served, examples):
    """Each row's slate, as (item, score, propensity) without padding."""
    return slates_in(served.module.signatures["examples"](examples=tf.constant(examples, tf.string)))


def slates_in(outputs):
    columns = (np.asarray(outputs[name]).tolist() for name in ("items", "scores", "propensities"))
    return [
        [(item.decode(), *rest) for item, *rest in zip(*row, strict=True) if item]
        for row in zip(*columns, strict=True)
    ]


def items_of(slate):
    return [place[0] for place in slate]


def assert_same_slate(one, other):
    assert items_of(one) == items_of(other)
    np.testing.assert_allclose([x[1:] for x in one], [x[1:] for x in other], rtol=1e-3, atol=1e-5)
