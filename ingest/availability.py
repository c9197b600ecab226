"""Tells a catalogue's availability, which a model can follow without training, from all else in it."""

import hashlib
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from .catalogue.reader import catalogue_digest, read_catalogue
from .settings import IngestSettings


@dataclass(frozen=True)
class Availability:
    available: pa.Array
    unavailable: pa.Array
    digest_of_the_rest: str


# A run asks several times, and parsing a large catalogue takes seconds.
_latest: dict[str, Availability] = {}


def read_availability(settings: IngestSettings) -> Availability | None:
    if settings.catalogue.path is None:
        return None
    key = repr((catalogue_digest(settings.catalogue), settings.catalogue, settings.columns, settings.logs))
    if key not in _latest:
        catalogue = read_catalogue(settings.catalogue, settings.columns.item, settings.logs)
        assert catalogue, "it has a path"
        columns = [("", catalogue.ids), *sorted(catalogue.columns.items()), *catalogue.filters.items()]
        if catalogue.published is not None:
            columns.append(("", pa.array(catalogue.published)))
        # An export may list the same items in another order.
        order, digest = pc.sort_indices(catalogue.ids), hashlib.sha256()
        for name, values in columns:
            digest.update(name.encode())
            digest.update(pa.record_batch([values.take(order)], [name]).serialize())
        ids = (catalogue.ids.filter(pa.array(flags)) for flags in (catalogue.available, ~catalogue.available))
        _latest.clear()
        _latest[key] = Availability(next(ids), next(ids), digest.hexdigest())
    return _latest[key]
