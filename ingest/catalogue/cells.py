"""Guesses the kind of a table's column, and splits its cells into entries."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...common.errors import InputError
from ..logs.settings import Kind
from ..tables.cells import is_empty, is_list, is_text, matches, spread_sample
from ..tables.names import fold
from ..values.ids import parse_ids
from ..values.numerals import PLAIN, detect_decimal, parse_numbers

MAX_CODES = 32
MOSTLY = 0.95
MISSING = r"(?i)|nan|na|#?n/a|null|none|\\N|<na>|\(not set\)"
_SEPARATORS = "|,;"
_LIST = rf"(?s).*[{_SEPARATORS}].*|\[.*\]"
_THOUSANDS, _DECIMAL_COMMA = r"-?\d{1,3}(,\d{3})+(\.\d+)?", r"-?\d+(\.\d{3})*,\d+"
_CURRENCY = r"(?:[A-Z]{0,2}\p{Sc}|[A-Z]{3}|kr\.?|zł|Kč|руб\.?)"
_PRICE = rf"{_CURRENCY}[\s\x{{a0}}]*-?\d[\d.,]*|-?\d[\d.,\s\x{{a0}}]*{_CURRENCY}"
_NAMES_AN_AMOUNT = re.compile(
    r"pri[cx]|preis|precio|prezzo|prijs|cena|cost|amount|weight|rating|stars|score|width|height|length|year"
)
_NAMES_A_LIST = re.compile(r"tag|categor|genre|label|topic|keyword|s$")
_NAMES_AN_ID = re.compile(r"(^|[^a-zA-Z])(id|ID|Id)s?$|[a-z]I[dD]s?$")

Entries = tuple[np.ndarray, pa.Array]
"""The row that each entry is in, and the entries."""


def guess_kind(name: str, values: pa.Array) -> Kind:
    filled = values if is_list(values) else values.filter(pa.array(~matches(values, MISSING)))
    if not len(filled):
        return "category"
    sample = spread_sample(filled)
    if is_text(sample):
        is_code = _NAMES_AN_ID.search(name) or len(pc.unique(filled)) <= MAX_CODES
        has_commas = has_decimal_commas(name, sample, False)
        if not is_code and (has_commas or _is_mostly_numbers(name, sample)):
            return "number"
        is_amount = _NAMES_AN_AMOUNT.search(fold(name)) or matches(sample, r".*,\d{3}\.\d+\D*").any()
        if has_commas or matches(without_currency(sample), PLAIN + f"|{_THOUSANDS}" * bool(is_amount)).all():
            return "category"
    rows, entries = _split(sample, spaces=True)
    numbers, lengths = _numbers(entries), np.bincount(rows)
    is_vector = ~_are_odd_vectors(rows, numbers, lengths) & (lengths > 1)
    if is_vector.sum() >= MOSTLY * np.count_nonzero(lengths) > 0 and (numbers[is_vector[rows]] % 1).any():
        return "vector"
    return "categories" if is_list(sample) or matches(sample, _LIST).any() else "category"


def has_decimal_commas(name: str, sample: pa.Array, is_likely: bool) -> bool:
    """`59,90` is a price, but `3,12` may be two tags. `is_likely` is for a file known to have some."""
    if _NAMES_AN_ID.search(name) or not (has_comma := matches(sample, ".*,.*")).any():
        return False
    numbers = without_currency(sample)
    is_number = matches(numbers, r"-?(\d+|\d{1,3}([.\s\x{a0}]\d{3})+)(,\d+)?")
    if is_number.mean() < MOSTLY or (not is_likely and matches(numbers, _THOUSANDS)[has_comma].all()):
        return False
    is_price = numbers is not sample
    if is_price or _NAMES_AN_AMOUNT.search(fold(name)) or matches(numbers, r".*,0\d+|.*\.\d{3},\d+").any():
        return has_comma.sum() > 1 or len(sample) < 1 / (1 - MOSTLY) or is_likely
    # A tag may come first or second, while fractions and whole parts have little in common.
    parts = [text.partition(",") for text in numbers.unique().to_pylist()]
    wholes, fractions = ({part[place] for part in parts} - {""} for place in (0, 2))
    are_apart = len(parts) >= 20 and len(fractions & wholes) <= 0.6 * len(fractions)
    has_cents = matches(numbers, r".*,\d\d").all()
    return not _NAMES_A_LIST.search(fold(name)) and bool(is_likely or are_apart or has_cents)


def without_currency(values: pa.Array) -> pa.Array:
    """The same array, unless most of its cells are prices in one currency. Codes such as ABC12 are not."""
    sample = spread_sample(values)
    sample = sample.filter(pa.array(~matches(sample, MISSING)))
    if (
        not len(sample)
        or matches(sample, _PRICE).mean() < MOSTLY
        or not matches(sample, r".*([.,]\d|\p{Sc}).*").any()
    ):
        return values
    units = pc.replace_substring_regex(
        sample.filter(pa.array(matches(sample, _PRICE))), r"[-\d.,\s\x{a0}]", ""
    )
    if len(units.unique()) > 1:
        return values
    bare = pc.utf8_trim_whitespace(pc.replace_substring_regex(values, f"^{_CURRENCY}|{_CURRENCY}$", ""))
    return pc.if_else(matches(values, _PRICE), bare, values)


def _is_mostly_numbers(name: str, sample: pa.Array) -> bool:
    """`3,12` beside `3` is taken for a list of tags, unless the name is that of an amount."""
    sample = without_currency(sample)
    if matches(sample, _DECIMAL_COMMA).all() or matches(sample, f"{PLAIN}|{_THOUSANDS}").all():
        return True
    has_tags = matches(sample, rf"\[?{PLAIN}( ?[{_SEPARATORS}] ?{PLAIN})+\]?|\[{PLAIN}\]") & ~matches(
        sample, _THOUSANDS
    )
    is_number = matches(sample, f"{PLAIN}|{_THOUSANDS}")
    return is_number.mean() >= MOSTLY and (not has_tags.any() or bool(_NAMES_AN_AMOUNT.search(fold(name))))


def odd_cells(values: pa.Array, kind: Kind) -> np.ndarray:
    """A mask of the cells that are filled, but not with a value of the kind."""
    if kind == "number":
        return np.asarray(np.isnan(_amounts(values)) & ~matches(values, MISSING))
    if kind != "vector":
        return np.zeros(len(values), bool)
    rows, entries = _split(values, spaces=True)
    return _are_odd_vectors(rows, _numbers(entries), np.bincount(rows, minlength=len(values)))


def _are_odd_vectors(rows: np.ndarray, numbers: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    usual = np.bincount(lengths[lengths > 0], minlength=1).argmax()
    has_words = np.bincount(rows, ~np.isfinite(numbers), len(lengths)) > 0
    return np.asarray((lengths > 0) & ((lengths != usual) | has_words))


def _amounts(values: pa.Array) -> np.ndarray:
    values = without_currency(values)
    return parse_numbers(values, detect_decimal([values]) or ".")


def entries_of(
    values: pa.Array, takes_lists: bool, is_numeric: bool, where: str, section: str = "catalogue"
) -> tuple[np.ndarray, np.ndarray]:
    """Each entry's row, and its text or number. An empty cell has none. `where` names the column."""

    def check_numbers(cells: pa.Array, bad: np.ndarray) -> None:
        if bad.any():
            example = str(cells[int(bad.argmax())].as_py())[:60]
            raise InputError(
                f"{where} holds {example!r}, which is no number. Fix it, or set its kind in "
                f"{section}.features."
            )

    if takes_lists:
        rows, entries = _split(values, spaces=is_numeric)
        if not is_numeric:
            return rows, parse_ids(entries)[0].to_numpy(zero_copy_only=False)
        check_numbers(entries, ~np.isfinite(numbers := _numbers(entries)))
        if len(sizes := sorted(set(np.bincount(rows).tolist()) - {0})) > 1:
            raise InputError(
                f"{where} has vectors of {sizes[0]} and of {sizes[-1]} numbers. Give all one length."
            )
        return rows, numbers
    if is_list(values):
        raise InputError(f"{where} holds lists. Make it `categories` or `vector` in {section}.features.")
    if not is_numeric:
        (rows,) = np.nonzero(~is_empty(values))
        return rows, values.take(rows).to_numpy(zero_copy_only=False)
    numbers = _amounts(values)
    check_numbers(values, np.isnan(numbers) & ~matches(values, MISSING))
    (rows,) = np.nonzero(~np.isnan(numbers))
    return rows, numbers[rows]


def _split(values: pa.Array, spaces: bool) -> Entries:
    """Lists, or text such as `a|b`, `a, b` or `['a', 'b']`."""
    if not is_list(values):
        text = pc.utf8_trim(pc.if_else(matches(values, MISSING), "", values), "[]{} ")
        values = pc.split_pattern_regex(text, "[" + _SEPARATORS + r"\s" * spaces + "]")
    rows, entries = pc.list_parent_indices(values).to_numpy(), values.flatten()
    if not is_text(entries):
        return rows, entries
    entries = pc.utf8_trim(entries, "'\" ")
    kept = ~is_empty(entries)
    return rows[kept], entries.filter(pa.array(kept))


def _numbers(entries: pa.Array) -> np.ndarray:
    return parse_numbers(entries, ".") if is_text(entries) else entries.to_numpy(zero_copy_only=False)
