"""Undoes what saving did to a catalogue's text, and keeps one odd cell from stopping a run."""

import logging

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...common.errors import InputError
from ..logs.settings import Kind
from ..tables.cells import is_empty, is_list, is_text, list_sizes, make_lists, matches, spread_sample
from ..tables.files import advise_encoding
from ..values.ids import parse_ids
from ..values.numerals import to_plain
from .cells import MISSING, guess_kind, has_decimal_commas, odd_cells, without_currency

logger = logging.getLogger(__name__)

_NUMBER = r"-?\d+(,\d+)?([eE][-+]?\d+)?"
_VECTOR_WITH_COMMAS = rf"\[?{_NUMBER}(([;|] ?| +){_NUMBER})+\]?"


def check_encoding(path: str, name: str, values: pa.Array, is_strict: bool, section: str) -> None:
    """Lost letters merge values that differ. Where they are few or in titles, a warning is enough.

    `section` is that of the settings which could still name an encoding, if any.
    """
    text = values.flatten() if is_list(values) else values
    if not is_text(text) or not (damaged := parse_ids(text)[1]).any():
        return
    cells = text.filter(pa.array(damaged))
    shared = len(cells) - len(cells.unique())
    problem = f"{path}: column {name!r} holds damaged text, such as {cells[0].as_py()[:40]!r}."
    if not section:
        logger.warning("%s", problem)
        return
    problem += f" Name the file's encoding: {advise_encoding(path, section)}"
    if is_strict or shared > len(text) / 100 or len(cells) > max(1, np.count_nonzero(~is_empty(text)) / 2):
        raise InputError(problem)
    logger.warning("%s", problem)


def clean_feature(
    where: str, name: str, values: pa.Array, kind: Kind | None, prefers_comma: bool
) -> pa.Array:
    """`kind` is as the settings give it. `prefers_comma` is for a file that was saved with decimal commas."""
    if is_text(values):
        values = _respelled(name, values, kind, prefers_comma)
    if kind or not (is_odd := odd_cells(values, guessed := guess_kind(name, values))).any():
        return values
    logger.warning(
        "%s is taken for a %s, and %d of its cells, such as %r, hold none. They count as empty.",
        *(where, guessed, is_odd.sum(), str(values[int(is_odd.argmax())].as_py())[:60]),
    )
    if is_list(values):
        return make_lists(list_sizes(values) * ~is_odd, values.filter(pa.array(~is_odd)).flatten())
    return pc.if_else(is_odd, "", values)


def _respelled(name: str, values: pa.Array, kind: Kind | None, prefers_comma: bool) -> pa.Array:
    if kind in (None, "categories") and name.endswith(":token_seq") and "title" not in name:
        return pc.replace_substring(values, " ", "|")  # RecBole's lists
    sample = spread_sample(values.filter(pa.array(~matches(values, MISSING))))
    if kind in (None, "vector") and len(sample) and matches(sample, _VECTOR_WITH_COMMAS).all():
        return (
            pc.replace_substring(values, ",", ".") if matches(sample, r".*\b0,\d.*").mean() > 0.5 else values
        )
    if kind in (None, "number") and has_decimal_commas(name, sample, prefers_comma):
        return pc.coalesce(to_plain(without_currency(values), ","), values)
    return values
