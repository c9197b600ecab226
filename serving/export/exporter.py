"""Writes a trained model as two SavedModels with one behaviour: with ScaNN's ops, and with stock ops."""

import json
import tempfile
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf
from tensorflow_serving.apis import prediction_log_pb2

from ...common.errors import InputError
from ...common.progress import report_progress
from ...models.checkpoint import Checkpoint
from ..indexes.index import Index
from ..indexes.partitioned_index import build_portable_index
from ..indexes.scann_index import build_scann_index
from ..indexes.tuning import TUNING_QUERIES, GroundTruth, IndexReport
from ..releases.base_path import MODEL_NAME, copy_folder
from ..releases.manifest import (
    CHECKPOINT,
    FLAVOURS,
    MANIFEST,
    QUERIES,
    STANDALONE_INDEX,
    WARMUP,
    Flavour,
    Lineage,
    Manifest,
)
from ..settings import IndexSettings, ServingSettings
from .module import SlateModule
from .request import default_request


@dataclass(frozen=True)
class Exporter:
    checkpoint: Checkpoint
    serving: ServingSettings = field(default_factory=ServingSettings)
    index: IndexSettings = field(default_factory=IndexSettings)
    blocked: Collection[str] = ()
    seed: int = 0
    trained_until: str = ""
    run_settings: dict[str, Any] = field(default_factory=dict)
    lineage: Lineage | None = None

    def export(self, queries: np.ndarray, folder: str) -> None:
        """Write `folder`/portable and `folder`/scann, with their indexes tuned on the first `queries`."""
        item_ids, blocked = self.checkpoint.vocabulary.item_ids, set(self.blocked)
        rows = [row for row, item in enumerate(item_ids) if item not in blocked]
        if not rows:
            raise InputError(
                "serving.blocklist holds every item that could be served, which leaves none to recommend."
            )
        vectors = self.checkpoint.model.policy.vectors.numpy()[rows]
        truth = GroundTruth(vectors, queries[:TUNING_QUERIES], self.serving.candidates)

        report_progress("portable index", 0.1)
        self._write("portable", *build_portable_index(truth, self.index, self.seed), rows, folder)
        report_progress("ScaNN index", 0.5)
        # ScaNN writes only to a local disk, and `folder` may be in a bucket.
        with tempfile.TemporaryDirectory() as scratch:
            self._write("scann", *build_scann_index(truth, self.index, Path(scratch)), rows, folder)
            Path(scratch, "item_ids.json").write_text(json.dumps([item_ids[row] for row in rows]))
            copy_folder(scratch, f"{folder}/scann/{STANDALONE_INDEX}")
        for flavour in FLAVOURS:
            with tf.io.gfile.GFile(f"{folder}/{flavour}/{QUERIES}", "wb") as file:
                np.save(file, queries)

    def _write(self, flavour: Flavour, index: Index, report: IndexReport, rows: list[int], root: str) -> None:
        folder = f"{root}/{flavour}"
        module = SlateModule(self.checkpoint, index, rows, self.serving)
        tf.saved_model.save(
            module,
            folder,
            signatures={"serving_default": module.serving_default, "recommend": module.recommend},
            options=tf.saved_model.SaveOptions(namespace_whitelist=["Scann"] if flavour == "scann" else []),
        )
        self.checkpoint.save(f"{folder}/{CHECKPOINT}")
        self._write_warmup(f"{folder}/{WARMUP}")
        Manifest(
            flavour=flavour,
            items=len(rows),
            contexts=list(self.checkpoint.vocabulary.contexts),
            serving=self.serving,
            index=report,
            trained_until=self.trained_until,
            settings=self.run_settings,
            lineage=self.lineage,
        ).write(f"{folder}/{MANIFEST}")

    def _write_warmup(self, path: str) -> None:
        """Each signature builds its kernels, and ScaNN its searcher, on its first request."""
        history = tf.constant([self.checkpoint.vocabulary.items["value"][:10].to_pylist()])
        request = default_request(history, self.checkpoint.lookup.context_columns, self.serving.allow_repeats)
        with tf.io.TFRecordWriter(path) as writer:
            for signature, inputs in {
                "serving_default": {"history": history},
                "recommend": request._asdict(),
            }.items():
                log = prediction_log_pb2.PredictionLog()
                log.predict_log.request.model_spec.name = MODEL_NAME
                log.predict_log.request.model_spec.signature_name = signature
                for name, values in inputs.items():
                    log.predict_log.request.inputs[name].CopyFrom(tf.make_tensor_proto(values.numpy()))
                writer.write(log.SerializeToString())
