"""TFX's statistics over the trajectories, and the anomalies that its validator finds in them."""

from typing import Any

import numpy as np
import tensorflow as tf
import tensorflow_data_validation as tfdv
from tensorflow_data_validation.statistics.stats_impl import generate_statistics_in_memory
from tensorflow_metadata.proto.v0 import anomalies_pb2
from tfx import components
from tfx.components.statistics_gen.executor import DEFAULT_FILE_NAME
from tfx.dsl.components.base.base_beam_executor import BaseBeamExecutor
from tfx.dsl.components.base.executor_spec import BeamExecutorSpec
from tfx.types import Artifact, artifact_utils
from tfx_bsl.coders.example_coder import ExamplesToRecordBatchDecoder

from ..common import storage
from ..models.data.corpus import Corpus
from ..models.data.trajectory import FEATURES

SAMPLE_RECORDS = 5000
# The vocabulary counts ids exactly, and a schema would call every new id an anomaly.
NUMERIC = [name for name, kind in FEATURES.items() if kind != "text"]


class Executor(BaseBeamExecutor):
    """A schema needs only a sample, and starting Beam takes longer than the statistics of one."""

    def __init__(self, context: BaseBeamExecutor.Context | None = None) -> None:
        super().__init__()  # Given Beam's arguments, it would spend seconds packaging TFX for the workers.

    def Do(
        self,
        input_dict: dict[str, list[Artifact]],
        output_dict: dict[str, list[Artifact]],
        exec_properties: dict[str, Any],
    ) -> None:
        (examples,), (statistics,) = input_dict["examples"], output_dict["statistics"]
        statistics.split_names, statistics.span = examples.split_names, examples.span
        for split in artifact_utils.decode_split_names(examples.split_names):
            records = _sample(Corpus(examples.uri).files(split))
            batch = ExamplesToRecordBatchDecoder().DecodeBatch(records)
            found = generate_statistics_in_memory(batch, tfdv.StatsOptions(feature_allowlist=NUMERIC))
            path = f"{artifact_utils.get_split_uri([statistics], split)}/{DEFAULT_FILE_NAME}"
            storage.write_bytes(path, found.SerializeToString())


class StatisticsGen(components.StatisticsGen):
    EXECUTOR_SPEC = BeamExecutorSpec(Executor)


def _sample(files: list[str]) -> list[bytes]:
    """Users are spread over the files by a hash, so the first few stand for all."""
    records: list[bytes] = []
    for file in files:
        if len(records) < SAMPLE_RECORDS:
            with storage.scratch_folder() as scratch:
                storage.copy_file(file, f"{scratch}/records", link=True)
                found = tf.data.TFRecordDataset(f"{scratch}/records", "GZIP").take(
                    SAMPLE_RECORDS - len(records)
                )
                records += next(found.batch(SAMPLE_RECORDS).as_numpy_iterator(), np.array([])).tolist()
    return records


def read_anomalies(folder: str) -> list[str]:
    found = []
    for path, file in storage.walk(folder).items():
        anomalies = anomalies_pb2.Anomalies.FromString(storage.read_bytes(file.path))
        split = path.partition("/")[0].removeprefix("Split-")
        found += [f"{split}, {name}: {info.description}" for name, info in anomalies.anomaly_info.items()]
    return found
