"""Reads the context and the attributes out of a request in TF Serving's protocol, for the slate log."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from ...common.messages import Example
from .slate_log import Asked


def asked_in(inputs: Mapping[str, Any], contexts: Sequence[str]) -> list[Asked]:
    """`inputs` are arrays that the model has answered, and `contexts` its columns."""
    if "examples" not in inputs:
        return [Asked(_context(contexts, row), []) for row in inputs.get("context", ())]
    found = []
    for example in inputs["examples"]:
        texts = {x.key: x.value.bytes_list.value for x in Example.FromString(example).features.feature}
        context = _context(_decoded(texts.get("context_columns", ())) or contexts, texts.get("context", ()))
        found.append(Asked(context, [pair for pair in _decoded(texts.get("attributes", ())) if "=" in pair]))
    return found


def _context(names: Sequence[str], values: Iterable[bytes]) -> dict[str, str]:
    return {name: value for name, value in zip(names, _decoded(values), strict=False) if value}


def _decoded(values: Iterable[bytes]) -> list[str]:
    return [value.decode(errors="replace") for value in values]
