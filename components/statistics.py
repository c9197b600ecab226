"""TFX's statistics over the trajectories, and the anomalies that its validator finds in them."""

import tensorflow_data_validation as tfdv
from tensorflow_metadata.proto.v0 import anomalies_pb2
from tfx import v1 as tfx
from tfx.types import BaseChannel

from ..common import storage
from ..models.data.trajectory import FEATURES


def make_statistics_gen(examples: BaseChannel) -> tfx.components.StatisticsGen:
    # The vocabulary counts ids exactly, and a schema would call every new id an anomaly.
    numeric = [name for name, kind in FEATURES.items() if kind != "text"]
    return tfx.components.StatisticsGen(examples, stats_options=tfdv.StatsOptions(feature_allowlist=numeric))


def read_anomalies(folder: str) -> list[str]:
    found = []
    for path, file in storage.walk(folder).items():
        anomalies = anomalies_pb2.Anomalies.FromString(storage.read_bytes(file.path))
        split = path.partition("/")[0].removeprefix("Split-")
        found += [f"{split}, {name}: {info.description}" for name, info in anomalies.anomaly_info.items()]
    return found
