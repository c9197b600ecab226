"""An item may have several rows: one for each of its variants, or one for each time that it changed."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import pyarrow as pa

from ...common.errors import InputError
from ..values.lists import to_lists
from .settings import AnyTable


def one_row_each(
    path: str,
    columns: Mapping[str, pa.Array],
    item: str,
    stock: Mapping[str, np.ndarray],
    settings: AnyTable,
) -> tuple[dict[str, pa.Array], np.ndarray]:
    """The columns, and whether each item is available. Each of `stock` is 1, 0, or NaN where it does not say.

    Of variants, each column has its first value, and one that is in stock is enough.
    """
    flags, ids = pd.DataFrame(stock), columns[item].dictionary_encode().indices.to_numpy()
    says = flags.min(axis=1)
    (last,) = np.nonzero(~pd.Index(ids).duplicated(keep="last"))
    latest = {name: values.take(last) for name, values in columns.items()}, (says != 0).to_numpy()[last]
    if settings.repeats == "last" or len(last) == len(ids):
        return latest
    merged = {}
    for name, values in columns.items():
        filled = pd.Series(np.arange(len(ids))).where(to_lists(values).sizes > 0).groupby(ids).first()
        merged[name] = values.take(
            filled.iloc[ids[last]].fillna(pd.Series(last, ids[last])).to_numpy(np.int64)
        )
    available = (says.groupby(ids).max() != 0).to_numpy()[ids[last]]
    differs = available != latest[1]
    for name in merged.keys() - stock.keys():
        if not merged[name].equals(latest[0][name]):
            differs |= np.array([a != b for a, b in zip(merged[name], latest[0][name], strict=True)])
    if not settings.repeats and differs.any():
        variants = (
            "--set catalogue.repeats=variants to take the first value of each column, and serve an item if "
            "any row is in stock, or "
        )
        raise InputError(
            f"{path} has rows that differ for one {settings.KEY}, such as "
            f"{merged[item][int(differs.argmax())].as_py()!r}. Say what they are: "
            f"{variants * (settings.KEY == 'item')}--set {settings.SECTION}.repeats=last to take the last "
            "row alone"
        )
    return merged, available
