"""A client's requests, as protocol buffers."""

from collections.abc import Mapping, Sequence
from typing import Any

from ...common.messages import Example, PredictRequest

DT_STRING = 7
FLOATS = ("history_rewards", "temperature")
INTEGERS = ("history_times", "allow_repeats", "k", "k_greedy", "seed", "request_time")


def encode_example(features: Mapping[str, Sequence[Any]]) -> bytes:
    """A serialised tf.Example for the `examples` signature."""
    example = Example()
    for name, values in features.items():
        feature = example.features.feature.add(key=name).value
        if name in FLOATS:
            feature.float_list.value.extend(values)
        elif name in INTEGERS:
            feature.int64_list.value.extend(map(int, values))
        else:
            feature.bytes_list.value.extend([value.encode() for value in values])
    return example.SerializeToString()


def encode_request(model_name: str, examples: Sequence[bytes]) -> bytes:
    tensor = {"dtype": DT_STRING, "tensor_shape": {"dim": [{"size": len(examples)}]}, "string_val": examples}
    request = PredictRequest(
        model_spec={"name": model_name, "signature_name": "examples"},
        inputs=[{"key": "examples", "value": tensor}],
    )
    return request.SerializeToString()
