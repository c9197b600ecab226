"""Reads rewards, propensities and positions from their cells."""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..tables.cells import Cells, is_empty, is_text, to_mask
from ..tables.limits import MAX_POSITION
from ..values.ids import parse_ids
from ..values.nulls import blank
from ..values.numerals import parse_numbers
from .columns import Roles
from .rejects import RejectedRows

UNKNOWN_POSITION = -1
_MAX_REWARD = float(np.finfo(np.float32).max)
_NOT_A_NUMBER = "is not a number, true/false or yes/no"


def read_rewards(cells: Cells, rejected: RejectedRows, roles: Roles, decimal: str | None) -> np.ndarray:
    reward = np.full(len(cells.rows), float(not roles.reward and not roles.awaits_feedback))
    setting = f"{'feedback' if roles.kind == 'feedback' else 'columns'}.reward_values"
    for name, weight in roles.reward:
        values = cells.columns[name]
        if roles.reward_values and len(roles.reward) == 1:
            # Events may be numbered, so here a number that is not in the map is as unknown as a name.
            numbers = _look_up(values, roles.reward_values)
        else:
            numbers = parse_numbers(values, decimal)
            if roles.reward_values and is_text(values):
                named = _look_up(values, roles.reward_values)
                numbers = np.where(np.isnan(named), numbers, named)
        values = _without_nulls(values, numbers)
        fault = f"{_NOT_A_NUMBER} (for names of events, see {setting})"
        if roles.reward_values:
            fault = f"has no value in {setting} (add it there)"
            rejected.add(np.isnan(numbers) & ~is_empty(values), name, fault)
        if roles.clicked and roles.reward_values and len(roles.reward) == 1:
            numbers = np.where(to_mask(cells.columns[roles.clicked]), numbers, 0)
        with np.errstate(over="ignore", invalid="ignore"):
            reward += weight * _checked(values, numbers, rejected, name, fault)
        rejected.add(np.abs(reward) > _MAX_REWARD, name, "makes the reward too large for a 32-bit float")
    return reward


def read_propensities(
    cells: Cells, rejected: RejectedRows, name: str | None, decimal: str | None
) -> np.ndarray:
    """0 where it is unknown."""
    if name is None:
        return np.zeros(len(cells.rows))
    values = cells.columns[name]
    numbers = parse_numbers(values, decimal)
    values = _without_nulls(values, numbers)
    numbers = _checked(values, numbers, rejected, name, _NOT_A_NUMBER)
    outside = ((numbers <= 0) | (numbers > 1)) & ~is_empty(values)
    rejected.add(outside, name, "is not a probability above 0 and at most 1")
    return numbers


def read_positions(cells: Cells, rejected: RejectedRows, name: str | None, decimal: str | None) -> np.ndarray:
    """From the column, or else from the order of a page's list. An empty or negative one is unknown."""
    if name is None:
        places = np.full(len(cells.rows), UNKNOWN_POSITION) if cells.places is None else cells.places
        return places.astype(np.int32)
    values = blank(cells.columns[name])
    numbers = np.where(is_empty(values), UNKNOWN_POSITION, parse_numbers(values, decimal))
    is_valid = np.isfinite(numbers) & (numbers == np.floor(numbers)) & (numbers <= MAX_POSITION)
    rejected.add(~is_valid, name, f"is not a whole number up to {MAX_POSITION:,} (check columns.position)")
    return np.where(is_valid, np.maximum(numbers, UNKNOWN_POSITION), UNKNOWN_POSITION).astype(np.int32)


def _without_nulls(values: pa.Array, numbers: np.ndarray) -> pa.Array:
    """A spelling that columns.reward_values gives a value keeps it."""
    is_unread = np.isnan(numbers)
    return pc.if_else(is_unread, blank(values), values) if is_text(values) and is_unread.any() else values


def _look_up(events: pa.Array, values: Mapping[str, float]) -> np.ndarray:
    """NaN for an event that has no value."""
    known = {name.casefold(): value for name, value in values.items()}
    encoded = parse_ids(events)[0].dictionary_encode()
    found = np.array([known.get(name.casefold(), np.nan) for name in encoded.dictionary.to_pylist()])
    return np.asarray(found[encoded.indices.to_numpy()])


def _checked(
    values: pa.Array, numbers: np.ndarray, rejected: RejectedRows, name: str, fault: str
) -> np.ndarray:
    """An empty cell is 0."""
    numbers = np.where(is_empty(values), 0, numbers)
    bad = ~np.isfinite(numbers)
    if bad.any() and is_text(values):
        other_mark = np.isfinite(parse_numbers(values, ".")) | np.isfinite(parse_numbers(values, ","))
        rejected.add(
            bad & other_mark, name, "has a doubtful decimal mark (set logs.decimal to point or comma)"
        )
    rejected.add(bad, name, fault)
    return np.where(bad, 0, numbers)
