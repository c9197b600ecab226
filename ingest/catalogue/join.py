"""Joins the catalogue to a corpus: its new items enter the vocabulary, and every item gets its features."""

import logging
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...common.errors import InputError
from ...models.data.corpus import Corpus
from ...models.data.features import Catalogue, ItemFeatures
from ...models.data.trajectory import UNDATED
from ...models.data.vocabulary import Vocabulary
from ..tables.cells import to_mask
from .cells import guess_kind
from .filters import filters_of
from .reader import CatalogueTable
from .terms import fitted, names_of, terms_of, vectors_of

MAX_TITLE = 80

logger = logging.getLogger(__name__)


def join_catalogue(catalogue: CatalogueTable, corpus: Corpus, in_window: int | None = None) -> None:
    """The vocabulary's items after the first `in_window` are kept from the model in service."""
    vocabulary = Vocabulary.load(corpus.vocabulary_folder)
    logged = vocabulary.items["value"]
    is_logged = to_mask(pc.is_in(catalogue.ids, value_set=logged))
    _check_overlap(catalogue, logged[:in_window])

    new = catalogue.ids.filter(pa.array(catalogue.available & ~is_logged))
    vocabulary = vocabulary.with_unshown(new.take(pc.sort_indices(new)))
    items = vocabulary.items

    # Null where an item of the logs is not listed.
    places = pa.concat_arrays(pc.index_in(items["value"], value_set=catalogue.ids).chunks)
    if catalogue.titles is not None:
        titles = pc.utf8_slice_codeunits(catalogue.titles.take(places), 0, MAX_TITLE)
        vocabulary = replace(vocabulary, items=items.append_column("title", titles))
    vocabulary.save(corpus.vocabulary_folder)
    (withheld,) = np.nonzero(~to_mask(pa.array(catalogue.available).take(places)))
    features, published = _features(catalogue, places, vocabulary.item_counts > 0), None
    if catalogue.published is not None:
        published = pa.array(catalogue.published).take(places).fill_null(UNDATED).to_numpy()
    Catalogue(features, withheld, published).save(corpus.catalogue_path)
    filters_of(catalogue, places).save(corpus.filters_path)


def _check_overlap(catalogue: CatalogueTable, logged: pa.ChunkedArray) -> None:
    shared = int(to_mask(pc.is_in(catalogue.ids, value_set=logged)).sum())
    if not shared:
        raise InputError(
            f"No item of the logs is in the catalogue, {catalogue.path}: it has ids such as "
            f"{catalogue.ids[0].as_py()!r}, and they have {logged[0].as_py()!r}. Check catalogue.item."
        )
    if not catalogue.available.any():
        raise InputError(
            f"No item in the catalogue, {catalogue.path}, is available. Check catalogue.available."
        )
    if shared < len(logged):
        logger.warning(
            "%d of the logs' %d items are not in the catalogue, and will not be recommended.",
            len(logged) - shared,
            len(logged),
        )


def _features(catalogue: CatalogueTable, places: pa.Array, is_shown: np.ndarray) -> ItemFeatures | None:
    """`places` is each vocabulary row's place in the catalogue. None if nothing in it can be learned from."""
    names, entry_names, used = list[str](), list[str](), dict[str, str]()
    cells, vectors = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0))], [np.zeros((len(places), 0), "f4")]
    for column, listed in catalogue.columns.items():
        kind, where = (
            catalogue.kinds.get(column) or guess_kind(column, listed),
            f"{catalogue.path}: column {column!r}",
        )
        values = listed.take(places)
        values = values.fill_null("") if values.type == pa.string() else values
        feature, rows, entries = fitted(values, kind, where)
        if feature.IS_LIST and feature.IS_NUMERIC:
            vectors.append(vectors_of(feature, rows, entries, len(values)))
            added = [f"{column}[{entry}]" for entry in range(vectors[-1].shape[1])]
            entry_names += added
        else:
            stays, tokens, kept = _learnable(rows, names_of(feature, rows, entries), is_shown)
            cells.append(
                (rows[stays], tokens + len(names), terms_of(feature, rows[stays], entries[stays])[1])
            )
            added = [f"{column}={value}" for value in kept]
            names += added
        used |= {column: kind} if added else {}
    if catalogue.columns.keys() - catalogue.kinds.keys():
        guessed = ", ".join(f"{column} ({kind})" for column, kind in used.items()) or "none"
        logger.warning("The catalogue's features are: %s. catalogue.features sets others.", guessed)
    if not used:
        return None
    rows, tokens, shares = map(np.concatenate, zip(*cells, strict=True))
    order, offsets = (
        np.argsort(rows, kind="stable"),
        np.append(0, np.bincount(rows, minlength=len(places)).cumsum()),
    )
    return ItemFeatures(names + entry_names, offsets, tokens[order], shares[order], np.hstack(vectors))


def _learnable(
    rows: np.ndarray, values: pa.Array, is_shown: np.ndarray
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The entries whose tokens can teach something, those tokens, and each token's text."""
    encoded = values.dictionary_encode()
    count = max(len(encoded.dictionary), 1)
    cells, firsts = np.unique(rows * count + encoded.indices.to_numpy(), return_index=True)
    rows, codes = np.divmod(cells, count)
    holders, shown = np.bincount(codes, minlength=count), np.bincount(codes, is_shown[rows], count)
    is_kept = (holders > 1) & (holders < len(is_shown)) & (shown > 0)
    stays = is_kept[codes]
    return (
        firsts[stays],
        (np.cumsum(is_kept) - 1)[codes[stays]],
        encoded.dictionary.take(np.flatnonzero(is_kept)).to_pylist(),
    )
