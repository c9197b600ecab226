"""Reads which items may be served, however a shop or a merchant feed spells it."""

import logging
import re
from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa

from ...common.errors import InputError
from ..tables.cells import is_list, list_sizes, matches, spread_sample
from ..tables.names import fold, setting
from ..values.ids import parse_ids
from ..values.numerals import parse_numbers
from .cells import MISSING

logger = logging.getLogger(__name__)

_OPEN = re.compile(
    r"(is)?(available|instock|active|enabled|orderable|purchasable|sellable|onhand)|availability(status)?"
    r"|(stock|inventory)(status|level|count|quantity|qty|available)?|available(quantity|qty|stock|forsale)"
    r"|(quantity|qty|units)(instock|available|onhand)|variantinventoryqty"
)
_CLOSED = re.compile(r"(is)?(outofstock|soldout|unavailable|discontinued|deleted|disabled|inactive|archived)")
# Sportswear is active too.
_VAGUE = re.compile(r"(is)?(active|enabled|disabled|inactive|archived)")
# The words of Google's and Meta's feeds, schema.org and WooCommerce. What can be ordered is available.
_FOR_SALE = (
    "instock available availablefororder preorder presale backorder onbackorder backordered madetoorder "
    "limitedavailability limitedstock lowstock onlineonly active enabled"
)
_NOT_FOR_SALE = (
    "outofstock notinstock nostock oos soldout unavailable notavailable temporarilyunavailable "
    "temporarilyoutofstock discontinued instoreonly inactive disabled archived deleted draft"
)
_WORDS = dict.fromkeys(_FOR_SALE.split(), 1.0) | dict.fromkeys(_NOT_FOR_SALE.split(), 0.0)


def suggests_stock(name: str) -> bool:
    return bool(_OPEN.fullmatch(_last(name)) or _CLOSED.fullmatch(_last(name)))


def read_stock(name: str, values: pa.Array) -> np.ndarray:
    """1 or 0, or NaN where a cell says neither. An item with a list of variants needs only one of them."""
    if is_list(values):
        flags, sizes = read_stock(name, values.flatten()), list_sizes(values)
        rows = np.repeat(np.arange(len(values)), sizes)
        known, some = (np.bincount(rows, each, len(values)) for each in (~np.isnan(flags), flags == 1))
        return np.where(known > 0, some > 0, np.nan)
    encoded = parse_ids(values)[0].dictionary_encode()
    numbers = np.fmin(*(parse_numbers(encoded.dictionary, mark) for mark in ".,"))
    flags = np.where(np.isnan(numbers), np.nan, (numbers > 0) != bool(_CLOSED.fullmatch(_last(name))))
    words = np.array([_WORDS.get(_word(text), np.nan) for text in encoded.dictionary.to_pylist()])
    return np.asarray(np.where(np.isnan(flags), words, flags)[encoded.indices.to_numpy()])


def guess_stock(path: str, columns: Mapping[str, pa.Array]) -> dict[str, np.ndarray]:
    """The columns whose names or words say that they are about stock, as `read_stock` reads them."""
    found = {}
    for name, values in columns.items():
        if not (suggests_stock(name) or _holds_stock_words(values)):
            continue
        flags = read_stock(name, values)
        is_odd = np.isnan(flags) & (list_sizes(values) > 0 if is_list(values) else ~matches(values, MISSING))
        where = f"{path}: column {name!r}"
        if np.isnan(flags).all() and not is_odd.any():
            continue
        odd = is_odd.any() and repr(str(values[int(is_odd.argmax())].as_py())[:60])
        is_vague = _VAGUE.fullmatch(_last(name)) and not _holds_stock_words(values) and (flags == 0).any()
        if is_odd.sum() > np.isfinite(flags).sum():
            continue
        if is_vague or not (flags != 0).any():
            raise InputError(
                f"{where} may say which items can be served, which would leave out {(flags == 0).sum():,} of "
                f"{len(flags):,}. Say whether it does: {setting('catalogue.available', name)} or "
                "--set catalogue.available=none"
            )
        found[name] = flags
        unknown = f" Those with {odd} there are served." if odd else ""
        logger.warning(
            "%s leaves out %d of %d rows as unavailable.%s", where, (flags == 0).sum(), len(flags), unknown
        )
    return found


def _holds_stock_words(values: pa.Array) -> bool:
    """A `status` may be the item's in any sense, so one of its words must be about stock."""
    words: Sequence[str] = [] if is_list(values) else spread_sample(values).unique()[:20].to_pylist()
    known = [word for word in map(_word, filter(None, words)) if word in _WORDS]
    is_about_stock = any(re.search("stock|sold|availab|discontinued", word) for word in known)
    return is_about_stock and len(known) > len(words) / 2


def _last(name: str) -> str:
    """Google's feeds put `g:` in front."""
    return re.split("[.:]", fold(name))[-1]


def _word(text: str) -> str:
    return fold(text.rpartition("/")[2])
