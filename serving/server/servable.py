"""One version of the model, loaded and warmed."""

import copy
import threading
from collections.abc import Mapping
from functools import partial

import numpy as np
import tensorflow as tf
from grpc import StatusCode
from tensorflow.core.framework.tensor_pb2 import TensorProto
from tensorflow.core.protobuf.meta_graph_pb2 import SignatureDef
from tensorflow.core.protobuf.saved_model_pb2 import SavedModel
from tensorflow_serving.apis.get_model_metadata_pb2 import SignatureDefMap
from tensorflow_serving.apis.prediction_log_pb2 import PredictionLog

from ...common import storage
from ...common.errors import InputError
from ..limits import reason_in
from ..releases.base_path import GRAPH_FILE, is_version
from ..releases.checksums import CHECKSUMS, Checksums
from ..releases.loading import ServedModel
from ..releases.manifest import BLOCKED, WARMUP
from ..releases.takedowns import has_mask, positions_in, read_mask
from .batching import Batcher
from .inputs import checked_inputs
from .limits import CORES
from .refusals import Refusal

DEFAULT_SIGNATURE = "serving_default"
# Not `recommend`, whose rows draw differently when they share a seed.
BATCHED = {DEFAULT_SIGNATURE: "history", "examples": "examples"}
# A few more than the cores, so that one large request does not hold up the small ones.
CALLS_AT_ONCE = CORES + 2
_RUNNING = threading.Semaphore(CALLS_AT_ONCE)


class Servable:
    def __init__(self, folder: str, version: int) -> None:
        """Raises InputError unless the version both loads and answers."""
        if not is_version(folder):
            raise InputError(f"{folder} has no {GRAPH_FILE}.")
        self.version = version
        self.served = served = ServedModel.load(folder)
        self._module = served.module
        # A batch costs far less a row than a call does, so no more run than there are cores.
        self._batchers = {
            name: Batcher(partial(self._call_with, name, input_name), CORES)
            for name, input_name in BATCHED.items()
        }
        with served.files() as files:
            graph = SavedModel.FromString(storage.read_bytes(f"{files}/{GRAPH_FILE}")).meta_graphs[0]
            self.signatures = SignatureDefMap(signature_def=dict(graph.signature_def))
            self._checksums = _checksums(files)
            try:
                self._warm_up(f"{files}/{WARMUP}")
            except Exception as error:  # TensorFlow has no one error for a damaged file.
                cause = str(error).partition("\n")[0][:200]
                raise InputError(f"The model in {folder} fails its warm-up requests ({cause}).") from error

    def as_edition(self, folder: str, version: int) -> "Servable | None":
        """The version in `folder`, at once, if it differs from this one only in what it blocks."""
        if not (self.served.mask and self._checksums) or _checksums(folder) != self._checksums:
            return None
        self.served.mask.replace(positions_in(read_mask(folder)))
        edition = copy.copy(self)
        edition.version = version
        return edition

    def signature(self, name: str) -> SignatureDef:
        name = name or DEFAULT_SIGNATURE
        if name not in self._module.signatures:
            raise Refusal(f'Serving signature key "{name}" not found.', StatusCode.FAILED_PRECONDITION)
        return self.signatures.signature_def[name]

    def predict(self, signature_name: str, protos: Mapping[str, TensorProto]) -> dict[str, np.ndarray]:
        return self.run(signature_name, checked_inputs(protos, self.signature(signature_name)))

    def answer(self, example: bytes) -> dict[str, np.ndarray]:
        self.signature("examples")
        return self.run("examples", {"examples": np.array([example], object)})

    def run(self, signature_name: str, inputs: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        name = signature_name or DEFAULT_SIGNATURE
        return self._batchers[name](*inputs.values()) if name in self._batchers else self._call(name, inputs)

    def _call_with(self, signature_name: str, input_name: str, rows: np.ndarray) -> dict[str, np.ndarray]:
        return self._call(signature_name, {input_name: rows})

    def _call(self, signature_name: str, inputs: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        tensors = {
            name: tf.constant(x, tf.string if x.dtype == object else None) for name, x in inputs.items()
        }
        try:
            with _RUNNING:
                outputs = self._module.signatures[signature_name](**tensors)
        except (tf.errors.InvalidArgumentError, UnicodeDecodeError) as error:
            # TensorFlow quotes the request in its message, and then fails to decode that.
            text = (
                error.object.decode(errors="replace")
                if isinstance(error, UnicodeDecodeError)
                else error.message
            )
            if reason := reason_in(text):
                raise Refusal(reason) from None
            raise
        return {name: outputs[name].numpy() for name in sorted(outputs)}

    def _warm_up(self, path: str) -> None:
        # As in TF Serving the file is optional, but no version is served before it has answered once.
        self.predict(DEFAULT_SIGNATURE, {"history": tf.make_tensor_proto([[""]])})
        if storage.exists(path):
            for record in tf.data.TFRecordDataset(path).as_numpy_iterator():
                request = PredictionLog.FromString(record).predict_log.request
                self.predict(request.model_spec.signature_name, request.inputs)


def _checksums(folder: str) -> dict[str, str]:
    """Of all but the mask. None are given for a version that has none, or no mask."""
    if not (has_mask(folder) and storage.exists(f"{folder}/{CHECKSUMS}")):
        return {}
    return {name: sha for name, sha in Checksums.of(folder).sha256.items() if name != BLOCKED}
