"""Streams the cells of a TFRecord file of tf.Example or tf.SequenceExample, without loading TensorFlow."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from ....common.errors import InputError
from ..cells import Cells, is_list, list_sizes, make_lists, tidy
from ..detection.names import fold
from .decoding import FileStart
from .framing import FRAME_BYTES, read_records
from .records import Field, Record, to_cells

_STEPS = "##feature lists##"  # where the decoder puts them, under a name that no feature has


@dataclass(frozen=True)
class Examples:
    fields: dict[str, Field]
    encoding: str | None  # of the byte strings, if it is not UTF-8
    estimated_rows: int
    decimal: str = "."  # of numbers that are written as byte strings


def detect_features(path: str, start: FileStart, encoding: str | None) -> Examples:
    """The columns are the features and the feature lists that occur in the start of the file."""
    records = next(read_records(path))
    together = _decode(records)
    batches = [together] if together else filter(None, (_decode([record]) for record in records))
    depths = {name: _has_steps(values) for batch in batches for name, values in batch.items()}
    if not depths:
        raise InputError(
            f"{path} is a TFRecord file, but not of tf.Example or tf.SequenceExample. Write one for each "
            "impression, page or session."
        )
    fields = {name: Field((name,), depths[name]) for name in sorted(depths)}
    record_bytes = sum(map(len, records)) / len(records) + FRAME_BYTES
    return Examples(fields, encoding, round(len(start.data) / start.share / record_bytes))


def read_examples(path: str, source: Examples, names: Sequence[str]) -> Iterator[Cells]:
    """Records are numbered from 1."""
    next_row, has_steps = 1, any(field.lists for field in source.fields.values())
    for records in read_records(path):
        columns = None if source.encoding else _uniform_columns(_decode(records, has_steps), names)
        if columns is not None:
            yield Cells(columns, np.arange(next_row, next_row + len(records)))
        else:
            examples, rows, broken = _decode_each(records, next_row, source.encoding, has_steps)
            yield to_cells(
                examples, {name: source.fields[name] for name in names}, rows, broken, source.decimal
            )
        next_row += len(records)


def _decode(records: list[bytes], has_steps: bool = True) -> dict[str, pa.Array] | None:
    """None if a record cannot be read, or if a feature changes its type.

    A tf.Example is a tf.SequenceExample without steps. The decoder for it alone is faster.
    """
    from tfx_bsl.coders import example_coder, sequence_example_coder  # Slow to load, and only needed here.

    try:
        if has_steps:
            batch = sequence_example_coder.SequenceExamplesToRecordBatchDecoder(_STEPS).DecodeBatch(records)
        else:
            batch = example_coder.ExamplesToRecordBatchDecoder().DecodeBatch(records)
        features = dict(zip(batch.schema.names, batch.columns, strict=True))
        if (steps := features.pop(_STEPS, None)) is None or not pa.types.is_struct(steps.type):
            return features
        lists = dict(zip((field.name for field in steps.type), steps.flatten(), strict=True))
    except (RuntimeError, UnicodeError):
        return None
    return {f"context.{name}" if name in lists else name: values for name, values in features.items()} | lists


def _has_steps(values: pa.Array) -> int:
    return int(is_list(values) and (is_list(inner := values.flatten()) or pa.types.is_null(inner.type)))


def _uniform_columns(batch: dict[str, pa.Array] | None, names: Sequence[str]) -> dict[str, pa.Array] | None:
    """The fast way, for records that agree on each feature's type and spelling."""
    if batch is None or any(
        [other for other in batch if fold(other) == fold(name)] != [name] for name in names
    ):
        return None
    with contextlib.suppress(pa.ArrowInvalid):  # from bytes that are not UTF-8
        return {name: _unwrap(batch[name]) for name in names}
    return None


def _unwrap(lists: pa.Array) -> pa.Array:
    """Every feature is a list, even of one value, and so is every step of a feature list."""
    if pa.types.is_null(lists.type):
        return tidy(lists)
    sizes = list_sizes(lists)
    if _has_steps(lists):
        return make_lists(sizes, _unwrap(lists.flatten()))
    values = tidy(lists.flatten())
    if sizes.max(initial=0) > 1:
        return make_lists(sizes, values)
    return tidy(values.take(pa.array(np.cumsum(sizes) - 1, mask=sizes == 0)))


def _decode_each(
    records: list[bytes], first_row: int, encoding: str | None, has_steps: bool
) -> tuple[list[Record], list[int], dict[int, str]]:
    from tfx_bsl.coders import example_coder

    def plain(feature: np.ndarray | None) -> Any:
        if feature is None:
            return None
        # Floats stay 32-bit, so that an id or a time that they have rounded is noticed.
        values = list(feature) if feature.dtype == np.float32 else feature.tolist()
        if values and isinstance(values[0], bytes):
            values = [value.decode(encoding or "utf-8", "replace") for value in values]
        return values[0] if len(values) == 1 else values or None

    def with_steps(record: bytes) -> Record:
        if (batch := _decode([record])) is None:
            raise RuntimeError
        example = {}
        for name, lists in batch.items():
            steps = lists.flatten() if _has_steps(lists) else lists
            features = [plain(step) for step in steps.to_numpy(zero_copy_only=False)]
            example[name] = features if _has_steps(lists) else features[0]
        return example

    def without_steps(record: bytes) -> Record:
        return {name: plain(feature) for name, feature in example_coder.ExampleToNumpyDict(record).items()}

    examples, rows, broken = [], [], {}
    for row, record in enumerate(records, first_row):
        try:
            examples.append(with_steps(record) if has_steps else without_steps(record))
            rows.append(row)
        except (RuntimeError, UnicodeError):
            broken[row] = "is not a tf.Example"
    return examples, rows, broken
