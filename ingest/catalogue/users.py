"""Reads the table of users, as the catalogue is read, into each user's `column=value` texts."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...common.errors import InputError
from ...models.features.kind import kind_named
from ...serving.limits import MAX_ATTRIBUTES
from ..logs.settings import LogSettings
from .cells import entries_of, guess_kind
from .reader import read_catalogue
from .settings import UserSettings

MAX_COLUMNS = 100
# A column whose values are nearly all distinct names its users, as an email address does, and is left unread.
MOST_DISTINCT_SHARE, LEAST_TO_JUDGE = 0.9, 100


@dataclass(frozen=True)
class UserTable:
    path: str
    ids: pa.Array
    attributes: pa.Array
    kinds: dict[str, str]

    def by_user(self) -> dict[str, list[str]]:
        return dict(zip(self.ids.to_pylist(), self.attributes.to_pylist(), strict=True))


def read_users(settings: UserSettings, user_column: str | None, options: LogSettings) -> UserTable | None:
    if settings.path and not user_column:
        raise InputError("users.path needs logs that say whose each row is. Name that in columns.user.")
    if not (table := read_catalogue(settings, user_column or "", options)):
        return None
    if len(table.columns) > MAX_COLUMNS:
        raise InputError(
            f"{table.path} has over {MAX_COLUMNS} columns. Name the useful ones in users.features."
        )
    kinds, owners, pairs = {}, [np.zeros(0, np.int64)], [pa.array([], pa.string())]
    for name, values in table.columns.items():
        if "=" in name:
            raise InputError(f"A request writes column=value, so {name!r} cannot be an attribute. Rename it.")
        kind = kind_named(called := table.kinds.get(name) or guess_kind(name, values))
        rows, entries = entries_of(
            values, kind.IS_LIST, kind.IS_NUMERIC, f"{table.path}: column {name!r}", "users"
        )
        texts = pa.array(entries, None if kind.IS_NUMERIC else pa.string()).cast(pa.string())
        is_private = len(texts) >= LEAST_TO_JUDGE and len(texts.unique()) > MOST_DISTINCT_SHARE * len(texts)
        if kind.IS_NUMERIC or name in table.kinds or not is_private:
            kinds[name] = called
            owners.append(rows)
            pairs.append(pc.binary_join_element_wise(name, texts, "="))
    rows = np.concatenate(owners)
    if (sizes := np.bincount(rows, minlength=len(table.ids))).max() > MAX_ATTRIBUTES:
        raise InputError(
            f"In {table.path}, user {table.ids[int(sizes.argmax())]} has over {MAX_ATTRIBUTES:,} values. "
            "Name fewer columns in users.features."
        )
    values = pa.concat_arrays(pairs).take(np.argsort(rows, kind="stable"))
    return UserTable(
        table.path, table.ids, pa.LargeListArray.from_arrays(np.append(0, sizes.cumsum()), values), kinds
    )
