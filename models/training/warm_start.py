"""Starts a model from an earlier one, matching rows by id."""

from typing import TypeVar

import numpy as np
import pyarrow as pa
import tensorflow as tf

from ..blocks import column, row_blocks, set_column
from ..checkpoint import Checkpoint
from ..data.vocabulary import rows_in
from ..features.kind import kind_of
from ..layers.head import SoftmaxHead
from ..layers.item_tower import SpectralEmbedding
from .learner import Learner
from .optimizer import INITIAL_ACCUMULATOR, Optimizer
from .state import TrainingState

# What is kept of the learning from rows that are read again. Kept whole, it overfits more with every run.
WEIGHT_MEMORY = 0.5
# Adagrad's steps only shrink, and a model must go on learning for months.
ACCUMULATOR_MEMORY = 0.25

Share = TypeVar("Share", float, np.ndarray)


def warm_start(
    old: TrainingState,
    new: Checkpoint,
    learner: Learner,
    optimizer: Optimizer,
    features: list[str],
    unread: np.ndarray | None,
) -> None:
    """Whatever the old model has no weights for stays as it is.

    `unread` is the share of each item's past that will not be read again. What it taught is kept whole.
    """
    items = rows_in(old.vocabulary.items["value"], new.vocabulary.items["value"])
    rows = {
        "items": items,
        "contexts": _term_rows(old.vocabulary.contexts, new.vocabulary.contexts),
        "attributes": _term_rows(old.vocabulary.attributes, new.vocabulary.attributes),
        "features": rows_in(*(pa.chunked_array([names], pa.string()) for names in (old.features, features))),
    }
    before, now = old.card.model, new.card.model
    # The encoder's weights would mean something else.
    is_rewired = (before.tied, before.latent_cross) != (now.tied, now.latent_cross)
    kept = {name for name in old.weights if not (is_rewired and name.startswith(("input_", "cell_")))}

    tower = learner.policy.tower
    unread = np.zeros(len(items), np.float32) if unread is None else unread
    overall = float(np.average(unread, weights=np.append(old.vocabulary.item_counts, 0)[items] + 1e-9))
    counted = column(tower.ids, now.dimensions) if learner.policy.critic else None
    for name in kept & learner.tables.keys():
        table, kind = learner.tables[name], name.rpartition("_")[2]
        matched = rows.get(kind, np.arange(table.shape[0]))
        share = unread[:, None] if kind == "items" else np.array(overall)
        if kind == "attributes":  # A full run fits them afresh, and an update leaves them as they are.
            share = np.array(1.0)
        weights, slots = old.weights[name], old.sums(name)
        if weights.shape[1] == now.dimensions + 3:  # Before format 5, the second bias was for a gain's size.
            weights, slots = (np.delete(values, -2, axis=1) for values in (weights, slots))
        _copy_rows(weights, table, matched, _kept(WEIGHT_MEMORY, share))
        accumulator = optimizer.accumulators[name]
        _copy_rows(slots, accumulator, matched, _kept(ACCUMULATOR_MEMORY, share), INITIAL_ACCUMULATOR)
    if unread.any():
        centres, shares = np.empty(tower.ids.shape, np.float16), unread / _kept(WEIGHT_MEMORY, unread)
        for block in row_blocks(len(centres)):
            centres[block] = tf.gather(tower.ids, block) * shares[block, None]
        if counted is not None:
            centres[:, now.dimensions] = 0
        tower.decay_towards(centres)
    if counted is not None:
        set_column(tower.ids, now.dimensions, counted)
    if tower.spectral:
        anchors = "spectral_anchors" if "spectral_anchors" in old.weights else "tower_items"
        _align(tower.spectral, old.weights[anchors], items)
    for name in kept & learner.dense.keys():
        weight = learner.dense[name]
        weight.assign_add(_kept(WEIGHT_MEMORY, overall) * (old.weights[name] - weight))
    # Adam counts its steps once for all its weights.
    if learner.dense.keys() <= kept:
        for name, moment in optimizer.moments.items():
            moment.assign(old.slots[name])
    log_counts = (np.log(each.vocabulary.item_counts + 1.0) for each in (old, new))
    _rebase_biases(new.model.behaviour, items, _kept(WEIGHT_MEMORY, unread), *log_counts)


def _kept(least: float, unread: Share) -> Share:
    return least + (1 - least) * unread


def _align(spectral: SpectralEmbedding, anchors: np.ndarray, rows: np.ndarray) -> None:
    """An SVD's axes are arbitrary, so turn the new vectors to lie nearest the old (orthogonal Procrustes)."""
    (shared,) = np.nonzero((rows >= 0) & (rows < len(anchors)))
    overlap = (
        tf.gather(spectral.vectors, shared).numpy().T @ anchors[rows[shared], : spectral.rotation.shape[1]]
    )
    left, _, right = np.linalg.svd(overlap, full_matrices=False)
    spectral.rotation.assign(left @ right)


def _term_rows(old: dict[str, pa.Table], new: dict[str, pa.Table]) -> np.ndarray:
    first_rows = dict(zip(old, np.cumsum([0, *map(len, old.values())]), strict=False))
    columns = [np.zeros(0, int)]
    for name, table in new.items():
        is_alike = name in old and type(kind_of(old[name])) is type(kind_of(table))
        rows = rows_in((old[name] if is_alike else table[:0])["value"], table["value"])
        columns.append(np.where(rows < 0, -1, rows + first_rows.get(name, 0)))
    return np.concatenate(columns)


def _copy_rows(
    source: np.ndarray, target: tf.Variable, rows: np.ndarray, shares: np.ndarray | float, start: float = 0.0
) -> None:
    """A share of the way from `start`, in as many columns as both have: the critic's come last."""
    columns, shares = min(source.shape[1], target.shape[1]), np.broadcast_to(shares, (len(rows), 1))
    for block in row_blocks(len(rows)):
        known = block[rows[block] >= 0]
        values = tf.gather(target, known).numpy()
        values[:, :columns] = start + shares[known] * (source[rows[known], :columns] - start)
        target.scatter_update(tf.IndexedSlices(tf.constant(values), known))


def _rebase_biases(
    head: SoftmaxHead, rows: np.ndarray, kept: np.ndarray, before: np.ndarray, now: np.ndarray
) -> None:
    """A bias becomes the item's log count, plus what is kept of the rest. A new item gets the mean rest."""
    known, biases = rows >= 0, column(head.vectors, -1)
    learned = biases[known] - kept[known] * before[rows[known]]
    wanted = now + (learned.mean() if known.any() else 0.0)
    wanted[known] = now[known] + learned
    head.set_biases(wanted)
