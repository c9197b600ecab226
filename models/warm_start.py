"""Starts a model from an earlier one, matching rows by id: new items enter, and absent ones retire."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import tensorflow as tf

from .checkpoint import Checkpoint, cell_weights, embedding_tables
from .head import SoftmaxHead
from .optimizer import ACCUMULATOR_MEMORY, INITIAL_ACCUMULATOR, Optimizer
from .vocabulary import Vocabulary
from .warm_up import multiply_in_popularity

# Each run passes over rows that the last one saw. Kept whole, the weights overfit a little more every time.
WEIGHT_MEMORY = 0.5


@dataclass(frozen=True)
class WarmStart:
    checkpoint: Checkpoint
    optimizer: Optimizer

    def apply(self, checkpoint: Checkpoint, optimizer: Optimizer, follows_popularity: bool) -> None:
        """`follows_popularity` says that training begins without correction. This uses the old model up."""
        old, new = self.checkpoint, checkpoint
        if follows_popularity and old.card.loss.correction != "none":
            multiply_in_popularity(old)
        items = _rows_in(old.vocabulary.items, new.vocabulary.items)
        rows = {"items": items, "contexts": _context_rows(old.vocabulary, new.vocabulary)}
        old_tables = embedding_tables(old.model)
        for name, table in embedding_tables(new.model).items():
            matched = rows.get(name.rpartition("_")[2], np.arange(table.shape[0]))
            _copy_rows(WEIGHT_MEMORY * old_tables[name].numpy(), table, matched)
            learned = self.optimizer.accumulators[name].numpy() - INITIAL_ACCUMULATOR
            _copy_rows(
                INITIAL_ACCUMULATOR + ACCUMULATOR_MEMORY * learned, optimizer.accumulators[name], matched
            )
        for name, fresh in cell_weights(new.model).items():
            fresh.assign_add(WEIGHT_MEMORY * (cell_weights(old.model)[name] - fresh))
        for name, moment in optimizer.moments.items():
            moment.assign(self.optimizer.moments[name])

        before, now = (np.log(each.vocabulary.item_counts + 1.0) for each in (old, new))
        _rebase_biases(new.model.behaviour, items, before, now)
        if new.card.model.item_bias:
            _rebase_biases(new.model.policy, items, before * follows_popularity, now * follows_popularity)


def _rows_in(old: pa.Table, new: pa.Table) -> np.ndarray:
    """For each new row, the old row with its id, or -1."""
    return pc.index_in(new["value"], value_set=old["value"].combine_chunks()).fill_null(-1).to_numpy()


def _context_rows(old: Vocabulary, new: Vocabulary) -> np.ndarray:
    sizes = [len(table) for table in old.contexts.values()]
    first_rows = dict(zip(old.contexts, np.cumsum([0, *sizes]), strict=False))
    columns = [np.zeros(0, int)]
    for name, table in new.contexts.items():
        rows = _rows_in(old.contexts.get(name, table[:0]), table)
        columns.append(np.where(rows < 0, -1, rows + first_rows.get(name, 0)))
    return np.concatenate(columns)


def _copy_rows(source: np.ndarray, target: tf.Variable, rows: np.ndarray) -> None:
    (known,) = np.nonzero(rows >= 0)
    target.scatter_nd_update(known[:, None], source[rows[known]])


def _rebase_biases(head: SoftmaxHead, rows: np.ndarray, before: np.ndarray, now: np.ndarray) -> None:
    """A bias becomes the item's log count, plus what is kept of the rest. A new item gets the mean rest."""
    known, biases = rows >= 0, head.vectors[:, -1].numpy() / head.temperature
    learned = biases[known] - WEIGHT_MEMORY * before[rows[known]]
    wanted = now + (learned.mean() if known.any() else 0.0)
    wanted[known] = now[known] + learned
    head.add_to_logits(wanted - biases)
