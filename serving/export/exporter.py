"""Writes a trained model as two SavedModels with one behaviour: with ScaNN's ops, and with stock ops."""

import json
import tempfile
from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf
from tensorflow_serving.apis import prediction_log_pb2

from ...common.errors import InputError
from ...common.progress import report_progress
from ...common.storage import copy_folder
from ...models.checkpoint import Checkpoint
from ..indexes.index import Index
from ..indexes.partitioned_index import build_portable_index
from ..indexes.scann_index import build_scann_index
from ..indexes.tuning import TUNING_QUERIES, GroundTruth, IndexReport
from ..releases.base_path import MODEL_NAME
from ..releases.loading import InMemoryModel, ServedModel, read_queries
from ..releases.manifest import (
    CHECKPOINT,
    MANIFEST,
    OPTIMIZER,
    QUERIES,
    STANDALONE_INDEX,
    WARMUP,
    Flavour,
    Lineage,
    Manifest,
)
from ..settings import IndexSettings, ServingSettings
from .exploration import TrialPool
from .module import SlateModule
from .request import default_request


@dataclass(frozen=True)
class Exporter:
    checkpoint: Checkpoint
    queries: np.ndarray
    """Of real users. The indexes are tuned on the first of them."""
    serving: ServingSettings = field(default_factory=ServingSettings)
    index: IndexSettings = field(default_factory=IndexSettings)
    blocked: Collection[str] = ()
    seed: int = 0
    trained_until: str = ""
    run_settings: dict[str, Any] = field(default_factory=dict)
    lineage: Lineage | None = None
    optimizer_folder: str | None = None

    @classmethod
    def of(cls, model: ServedModel, folder: str) -> "Exporter":
        """To export a model again. `folder` holds its files, and must last until the export is done."""
        manifest, ids = model.manifest, model.module.item_ids.numpy()
        optimizer = f"{folder}/{OPTIMIZER}"
        return cls(
            Checkpoint.load(f"{folder}/{CHECKPOINT}"),
            read_queries(folder),
            manifest.serving,
            IndexSettings(**manifest.settings.get("index", {})),
            blocked=[item.decode() for item in np.delete(ids, model.module.indexed_rows.numpy())],
            seed=manifest.settings.get("seed", 0),
            trained_until=manifest.trained_until,
            run_settings=manifest.settings,
            lineage=manifest.lineage,
            optimizer_folder=optimizer if tf.io.gfile.exists(optimizer) else None,
        )

    def export(self, folder: str) -> None:
        """Write `folder`/portable and `folder`/scann."""
        report_progress("portable index", 0.1)
        self._write("portable", *build_portable_index(self._truth, self.index, self.seed), folder)
        report_progress("ScaNN index", 0.5)
        # ScaNN writes only to a local disk, and `folder` may be in a bucket.
        with tempfile.TemporaryDirectory() as scratch:
            self._write("scann", *build_scann_index(self._truth, self.index, Path(scratch)), folder)
            ids = self.checkpoint.vocabulary.items["value"].take(self._rows).to_pylist()
            Path(scratch, "item_ids.json").write_text(json.dumps(ids))
            copy_folder(scratch, f"{folder}/scann/{STANDALONE_INDEX}")

    def in_memory(self) -> InMemoryModel:
        """The ScaNN flavour, as it would be loaded, without the seconds that writing a SavedModel takes."""
        with tempfile.TemporaryDirectory() as scratch, tempfile.TemporaryDirectory() as assets:
            index, report = build_scann_index(self._truth, self.index, Path(scratch))
            manifest = self._write_assets("scann", report, assets)
            module = SlateModule(self.checkpoint, index, self._rows, self.serving, self._pool)
            return InMemoryModel.of(assets, manifest, module)

    @cached_property
    def _rows(self) -> list[int]:
        blocked = set(self.blocked)
        rows = [row for row, item in enumerate(self.checkpoint.vocabulary.item_ids) if item not in blocked]
        if not rows:
            raise InputError(
                "serving.blocklist holds every item that could be served, which leaves none to recommend."
            )
        return rows

    @cached_property
    def _pool(self) -> TrialPool | None:
        return TrialPool.draw(self.checkpoint, self._rows, self.queries, self.serving)

    @cached_property
    def _truth(self) -> GroundTruth:
        vectors = self.checkpoint.model.policy.vectors.numpy()[self._rows]
        return GroundTruth(vectors, self.queries[:TUNING_QUERIES], self.serving.candidates)

    def _write(self, flavour: Flavour, index: Index, report: IndexReport, root: str) -> None:
        folder = f"{root}/{flavour}"
        module = SlateModule(self.checkpoint, index, self._rows, self.serving, self._pool)
        tf.saved_model.save(
            module,
            folder,
            signatures={"serving_default": module.serving_default, "recommend": module.recommend},
            options=tf.saved_model.SaveOptions(namespace_whitelist=["Scann"] if flavour == "scann" else []),
        )
        self._write_assets(flavour, report, folder)
        self._write_warmup(f"{folder}/{WARMUP}")

    def _write_assets(self, flavour: Flavour, report: IndexReport, folder: str) -> Manifest:
        self.checkpoint.save(f"{folder}/{CHECKPOINT}")
        with tf.io.gfile.GFile(f"{folder}/{QUERIES}", "wb") as file:
            np.save(file, self.queries)
        if flavour == "scann" and self.optimizer_folder:
            copy_folder(self.optimizer_folder, f"{folder}/{OPTIMIZER}")
        manifest = Manifest(
            flavour=flavour,
            items=len(self._rows),
            contexts=list(self.checkpoint.vocabulary.contexts),
            serving=self.serving,
            index=report,
            trained_until=self.trained_until,
            settings=self.run_settings,
            lineage=self.lineage,
        )
        manifest.write(f"{folder}/{MANIFEST}")
        return manifest

    def _write_warmup(self, path: str) -> None:
        """Each signature builds its kernels, and ScaNN its searcher, on its first request."""
        history = tf.constant([self.checkpoint.vocabulary.items["value"][:10].to_pylist()])
        request = default_request(history, self.checkpoint.lookup.context_columns, self.serving.allow_repeats)
        with tf.io.TFRecordWriter(path) as writer:
            for signature, inputs in {
                "serving_default": {"history": history},
                "recommend": request.signature_inputs(),
            }.items():
                log = prediction_log_pb2.PredictionLog()
                log.predict_log.request.model_spec.name = MODEL_NAME
                log.predict_log.request.model_spec.signature_name = signature
                for name, values in inputs.items():
                    log.predict_log.request.inputs[name].CopyFrom(tf.make_tensor_proto(values.numpy()))
                writer.write(log.SerializeToString())
