"""A kind of feature turns the entries of a cell into named terms, each of which the model gives a vector."""

import importlib
import json
from typing import ClassVar, NamedTuple

import numpy as np
import pyarrow as pa
import tensorflow as tf
from pydantic import BaseModel

from ...common.errors import InputError
from ..segments import search
from . import KINDS


class Entries(NamedTuple):
    """Those of some cells, end to end. Every field is [entries]."""

    values: tf.Tensor  # text, or for a numeric kind float64, with NaN for what is no number
    places: tf.Tensor  # in its cell, from 0
    sizes: tf.Tensor  # of its cell

    @classmethod
    def of(cls, values: tf.Tensor, cells: tf.Tensor) -> "Entries":
        """`cells` numbers each entry's, and never falls."""
        start, end = (search(cells, cells, side) for side in ("left", "right"))
        return cls(values, tf.range(tf.size(cells)) - start, end - start)


class Kind(BaseModel):
    """Its fields are what it learns from a column. They are stored with the model."""

    IS_LIST: ClassVar[bool] = False
    IS_NUMERIC: ClassVar[bool] = False

    @classmethod
    def fit(cls, values: np.ndarray, cells: np.ndarray) -> "Kind":
        return cls()

    def terms(self, entries: Entries) -> tuple[tf.Tensor, tf.Tensor]:
        """A name, of text or an integer, and a weight for each entry. It runs in the served graph too."""
        raise NotImplementedError

    def marking(self, table: pa.Table) -> pa.Table:
        """A column's vocabulary carries its kind."""
        about = {"name": type(self).__module__.rpartition(".")[2], **self.model_dump()}
        return table.replace_schema_metadata({"kind": json.dumps(about)})


def kind_named(name: str) -> type[Kind]:
    if name not in KINDS:
        raise InputError(f"The model has a feature of the unknown kind {name!r}. Upgrade topk-reinforce.")
    module = importlib.import_module(f"{__package__}.kinds.{name}")
    return next(x for x in vars(module).values() if getattr(x, "__module__", "") == module.__name__)


def kind_of(table: pa.Table) -> Kind:
    about = json.loads((table.schema.metadata or {}).get(b"kind", '{"name": "category"}'))
    return kind_named(about["name"]).model_validate(about)


def as_text(names: tf.Tensor) -> tf.Tensor:
    return names if names.dtype == tf.string else tf.as_string(names)
