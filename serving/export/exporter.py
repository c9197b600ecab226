"""Writes a trained model as two SavedModels with one behaviour: with ScaNN's ops, and with stock ops."""

import json
import tempfile
from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import tensorflow as tf
from tensorflow_serving.apis import prediction_log_pb2

from ...common import storage
from ...common.errors import InputError
from ...common.memory import release_memory
from ...common.progress import report_progress
from ...common.storage import copy_folder
from ...models.blocks import view_of
from ...models.checkpoint import Checkpoint
from ...models.data.filters import ItemFilters
from ...models.data.vocabulary import UNKNOWN, rows_in
from ..client.wire import encode_example
from ..indexes.filter_index import FilterIndex, scan_budget
from ..indexes.index import ExactIndex, Index
from ..indexes.partitioned_index import build_portable_index
from ..indexes.partitions import Partitions
from ..indexes.report import IndexReport
from ..indexes.scann_index import build_scann_index
from ..indexes.tuning import TUNING_QUERIES, GroundTruth
from ..releases.base_path import MODEL_NAME
from ..releases.loading import InMemoryModel, ServedModel, read_queries
from ..releases.manifest import (
    BLOCKED,
    CHECKPOINT,
    FILTERS,
    INDEXED_ITEMS,
    MANIFEST,
    OPTIMIZER,
    QUERIES,
    STANDALONE_INDEX,
    WARMUP,
    Flavour,
    Lineage,
    Manifest,
)
from ..releases.takedowns import mask_of
from ..settings import IndexSettings, ServingSettings
from .exploration import TrialPool
from .module import SlateModule
from .request import default_request
from .retriever import positions_of

SIGNATURES = ("serving_default", "recommend", "examples")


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
    checkpoint_folder: str | None = None
    """Where `checkpoint` is saved, if it is. Exports then link to those files."""
    optimizer_folder: str | None = None
    filters: ItemFilters = field(default_factory=ItemFilters)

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
            optimizer_folder=optimizer if storage.exists(optimizer) else None,
            filters=ItemFilters.load(f"{folder}/{FILTERS}"),
        )

    def export(self, folder: str) -> None:
        """Write `folder`/portable and `folder`/scann, on a local disk."""
        report_progress("portable index", 0.1)
        portable, report = build_portable_index(self._truth, self.index, self._layout[1])
        self._write("portable", portable, report, folder)
        is_exact = isinstance(portable, ExactIndex)
        del portable
        release_memory()
        report_progress("ScaNN index", 0.5)
        standalone = Path(folder, "scann", STANDALONE_INDEX)
        index, report = build_scann_index(self._truth, self.index, standalone)
        ids = self.checkpoint.vocabulary.items["value"].take(self._rows).to_pylist()
        Path(folder, "scann", INDEXED_ITEMS).write_text(json.dumps(ids))
        if isinstance(index, ExactIndex) and is_exact:
            # The graphs would be the same, and writing one takes most of the step's time.
            copy_folder(f"{folder}/portable", f"{folder}/scann")
            self._write_assets("scann", report, f"{folder}/scann")
        else:
            self._write("scann", index, report, folder)

    def in_memory(self) -> InMemoryModel:
        """The ScaNN flavour, as it would be loaded, without the seconds that writing a SavedModel takes."""
        with tempfile.TemporaryDirectory() as scratch, tempfile.TemporaryDirectory() as assets:
            index, report = build_scann_index(self._truth, self.index, Path(scratch))
            manifest = self._write_assets("scann", report, assets)
            return InMemoryModel.of(assets, manifest, self._module(index, None))

    def unsaved_module(self) -> SlateModule:
        """The portable flavour's graph, for evaluation."""
        return self._module(build_portable_index(self._truth, self.index, self._layout[1])[0], None)

    @cached_property
    def _layout(self) -> tuple[np.ndarray, Partitions | None]:
        """The vocabulary rows to index, in the order of any partitions."""
        ids = self.checkpoint.vocabulary.items["value"]
        rows = np.flatnonzero(rows_in(pa.chunked_array([list(self.blocked)], ids.type), ids) == UNKNOWN)
        if not len(rows):
            raise InputError(
                "serving.blocklist holds every item that could be served, or `topk block` has the rest, "
                "which leaves none to recommend."
            )
        if len(rows) < self.index.exact_below:
            return rows, None
        partitions = Partitions.learn(
            view_of(self.checkpoint.vectors_at(rows)), self.queries[:TUNING_QUERIES], self.seed
        )
        order = partitions.order
        return rows[order], Partitions(partitions.of_vector[order], partitions.centres)

    @property
    def _rows(self) -> np.ndarray:
        return self._layout[0]

    @cached_property
    def _pool(self) -> TrialPool | None:
        return TrialPool.draw(self.checkpoint, np.sort(self._rows), self.queries, self.serving)

    @cached_property
    def _truth(self) -> GroundTruth:
        vectors = self.checkpoint.vectors_at(self._rows)
        return GroundTruth(vectors, self.queries[:TUNING_QUERIES], self.serving.candidates)

    @cached_property
    def _filter_plan(self) -> tuple[ItemFilters, int | None]:
        """The filters by position, and the budget of a scan."""
        rows, partitions = self._layout
        filters = self.filters.renumbered(positions_of(rows, len(self.checkpoint.vocabulary.items)))
        return filters, scan_budget(
            self._truth, partitions, filters, self.index.recall
        ) if partitions else None

    def _module(self, index: Index, blocked_file: str | None) -> SlateModule:
        filters, budget = self._filter_plan
        partitions = None if isinstance(index, ExactIndex) else self._layout[1]
        filter_index = FilterIndex(filters, index.size, partitions, budget)
        return SlateModule(
            self.checkpoint, index, self._rows, self.serving, self._pool, filter_index, blocked_file
        )

    def _write(self, flavour: Flavour, index: Index, report: IndexReport, root: str) -> None:
        folder = f"{root}/{flavour}"
        with tempfile.TemporaryDirectory() as scratch:
            blocked = Path(scratch, Path(BLOCKED).name)
            blocked.write_bytes(mask_of([]))
            module = self._module(index, str(blocked))
            tf.saved_model.save(
                module,
                folder,
                signatures={name: getattr(module, name) for name in SIGNATURES},
                options=tf.saved_model.SaveOptions(
                    namespace_whitelist=["Scann"] if flavour == "scann" else [],
                    experimental_custom_gradients=False,
                ),
            )
        self._write_assets(flavour, report, folder)
        self._write_warmup(f"{folder}/{WARMUP}")

    def _write_assets(self, flavour: Flavour, report: IndexReport, folder: str) -> Manifest:
        if self.checkpoint_folder:
            files, nested = storage.walk(self.checkpoint_folder), f"{self.optimizer_folder}/"
            state = {name for name, file in files.items() if file.path.startswith(nested)}
            copy_folder(self.checkpoint_folder, f"{folder}/{CHECKPOINT}", link=True, skip=state)
        else:
            self.checkpoint.save(f"{folder}/{CHECKPOINT}")
        np.save(f"{folder}/{QUERIES}", self.queries)
        self.filters.save(f"{folder}/{FILTERS}")
        if flavour == "scann" and self.optimizer_folder:
            copy_folder(self.optimizer_folder, f"{folder}/{OPTIMIZER}", link=True)
        manifest = Manifest(
            flavour=flavour,
            items=len(self._rows),
            contexts=list(self.checkpoint.vocabulary.contexts),
            filters=self.filters.columns,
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
        ids = self.checkpoint.vocabulary.items["value"][:10].to_pylist()
        history = tf.constant([ids])
        rows = [{"history": ids}, {"include": ids}, *({"require": [x]} for x in self.filters.terms[:1])]
        request = default_request(history, self.checkpoint.lookup.context_columns, self.serving.allow_repeats)
        with tf.io.TFRecordWriter(path) as writer:
            for signature, inputs in {
                "serving_default": {"history": history},
                "recommend": request.signature_inputs(),
                "examples": {"examples": tf.constant([encode_example(row) for row in rows])},
            }.items():
                log = prediction_log_pb2.PredictionLog()
                log.predict_log.request.model_spec.name = MODEL_NAME
                log.predict_log.request.model_spec.signature_name = signature
                for name, values in inputs.items():
                    log.predict_log.request.inputs[name].CopyFrom(tf.make_tensor_proto(values.numpy()))
                writer.write(log.SerializeToString())
