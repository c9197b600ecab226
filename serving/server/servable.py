"""One version of the model, loaded and warmed."""

from collections.abc import Mapping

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
from ..releases.base_path import GRAPH_FILE, is_version
from ..releases.loading import ServedModel
from ..releases.manifest import WARMUP
from .inputs import checked_inputs
from .refusals import Refusal

DEFAULT_SIGNATURE = "serving_default"


class Servable:
    def __init__(self, folder: str, version: int) -> None:
        """Raises InputError unless the version both loads and answers."""
        if not is_version(folder):
            raise InputError(f"{folder} has no {GRAPH_FILE}.")
        self.version = version
        served = ServedModel.load(folder)
        self._module = served.module
        with served.files() as files:
            graph = SavedModel.FromString(storage.read_bytes(f"{files}/{GRAPH_FILE}")).meta_graphs[0]
            self.signatures = SignatureDefMap(signature_def=dict(graph.signature_def))
            try:
                self._warm_up(f"{files}/{WARMUP}")
            except Exception as error:  # TensorFlow has no one error for a damaged file.
                cause = str(error).partition("\n")[0][:200]
                raise InputError(f"The model in {folder} fails its warm-up requests ({cause}).") from error

    def signature(self, name: str) -> SignatureDef:
        name = name or DEFAULT_SIGNATURE
        if name not in self._module.signatures:
            raise Refusal(f'Serving signature key "{name}" not found.', StatusCode.FAILED_PRECONDITION)
        return self.signatures.signature_def[name]

    def predict(self, signature_name: str, protos: Mapping[str, TensorProto]) -> dict[str, np.ndarray]:
        inputs = checked_inputs(protos, self.signature(signature_name))
        outputs = self._module.signatures[signature_name or DEFAULT_SIGNATURE](**inputs)
        return {name: outputs[name].numpy() for name in sorted(outputs)}

    def _warm_up(self, path: str) -> None:
        # As in TF Serving the file is optional, but no version is served before it has answered once.
        self.predict(DEFAULT_SIGNATURE, {"history": tf.make_tensor_proto([[""]])})
        if storage.exists(path):
            for record in tf.data.TFRecordDataset(path).as_numpy_iterator():
                request = PredictionLog.FromString(record).predict_log.request
                self.predict(request.model_spec.signature_name, request.inputs)
