"""Starts a model from an earlier one, matching rows by id: new items enter, and absent ones retire."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import tensorflow as tf

from ..checkpoint import Checkpoint
from ..data.vocabulary import Vocabulary
from ..layers.head import SoftmaxHead
from ..layers.item_tower import FIRST_BIAS, SpectralEmbedding
from .learner import Learner
from .optimizer import INITIAL_ACCUMULATOR, Optimizer
from .state import TrainingState

# Each run passes over rows that the last one saw. Kept whole, the weights overfit a little more every time.
WEIGHT_MEMORY = 0.5
# Adagrad's steps only shrink, and a model must go on learning for months.
ACCUMULATOR_MEMORY = 0.25


def warm_start(
    old: TrainingState, new: Checkpoint, learner: Learner, optimizer: Optimizer, features: list[str]
) -> None:
    """Whatever the old model has no weights for stays as it is."""
    items = _rows_in(old.vocabulary.items["value"], new.vocabulary.items["value"])
    rows = {
        "items": items,
        "contexts": _context_rows(old.vocabulary, new.vocabulary),
        "features": _rows_in(*(pa.chunked_array([names], pa.string()) for names in (old.features, features))),
    }
    before, now = old.card.model, new.card.model
    # The encoder's weights would mean something else.
    is_rewired = (before.tied, before.latent_cross) != (now.tied, now.latent_cross)
    kept = {name for name in old.weights if not (is_rewired and name.startswith(("input_", "cell_")))}

    tower = learner.parts.tower
    counted = tower.ids[:, now.dimensions].numpy() if learner.parts.has_counted_biases else None
    for name in kept & learner.tables.keys():
        table = learner.tables[name]
        matched = rows.get(name.rpartition("_")[2], np.arange(table.shape[0]))
        _copy_rows(WEIGHT_MEMORY * old.weights[name], table, matched)
        learned = ACCUMULATOR_MEMORY * (old.slots[name] - INITIAL_ACCUMULATOR)
        _copy_rows(INITIAL_ACCUMULATOR + learned, optimizer.accumulators[name], matched)
    if counted is not None:
        tower.ids[:, now.dimensions].assign(counted)
    if learner.parts.response and "tower_log_scales" in old.weights:
        low, high = learner.parts.log_scale_range[:, :FIRST_BIAS]
        tower.log_scales[:FIRST_BIAS].assign(old.weights["tower_log_scales"][:FIRST_BIAS].clip(low, high))
    if tower.spectral:
        _align(tower.spectral, old.weights.get("spectral_anchors", old.weights["tower_items"]), items)
    for name in kept & learner.dense.keys():
        learner.dense[name].assign_add(WEIGHT_MEMORY * (old.weights[name] - learner.dense[name]))
    # Adam counts its steps once for all its weights.
    if learner.dense.keys() <= kept:
        for name, moment in optimizer.moments.items():
            moment.assign(old.slots[name])
    _rebase_biases(
        new.model.behaviour, items, *(np.log(each.vocabulary.item_counts + 1.0) for each in (old, new))
    )


def _align(spectral: SpectralEmbedding, anchors: np.ndarray, rows: np.ndarray) -> None:
    """An SVD's axes are arbitrary, so turn the new vectors to lie nearest the old (orthogonal Procrustes)."""
    (shared,) = np.nonzero((rows >= 0) & (rows < len(anchors)))
    overlap = spectral.vectors.numpy()[shared].T @ anchors[rows[shared], : spectral.rotation.shape[1]]
    left, _, right = np.linalg.svd(overlap, full_matrices=False)
    spectral.rotation.assign(left @ right)


def _rows_in(old: pa.ChunkedArray, new: pa.ChunkedArray) -> np.ndarray:
    """For each new value, the old row that has it, or -1."""
    return pc.index_in(new, value_set=old).fill_null(-1).to_numpy()


def _context_rows(old: Vocabulary, new: Vocabulary) -> np.ndarray:
    sizes = [len(table) for table in old.contexts.values()]
    first_rows = dict(zip(old.contexts, np.cumsum([0, *sizes]), strict=False))
    columns = [np.zeros(0, int)]
    for name, table in new.contexts.items():
        rows = _rows_in(old.contexts.get(name, table[:0])["value"], table["value"])
        columns.append(np.where(rows < 0, -1, rows + first_rows.get(name, 0)))
    return np.concatenate(columns)


def _copy_rows(source: np.ndarray, target: tf.Variable, rows: np.ndarray) -> None:
    """As many columns as both have: the response head's come last."""
    (known,), columns = np.nonzero(rows >= 0), min(source.shape[1], target.shape[1])
    values = target.numpy()
    values[known, :columns] = source[rows[known], :columns]
    target.assign(values)


def _rebase_biases(head: SoftmaxHead, rows: np.ndarray, before: np.ndarray, now: np.ndarray) -> None:
    """A bias becomes the item's log count, plus what is kept of the rest. A new item gets the mean rest."""
    known, biases = rows >= 0, head.vectors[:, -1].numpy()
    learned = biases[known] - WEIGHT_MEMORY * before[rows[known]]
    wanted = now + (learned.mean() if known.any() else 0.0)
    wanted[known] = now[known] + learned
    head.set_biases(wanted)
