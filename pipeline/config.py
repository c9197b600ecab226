"""Reads settings from a YAML file and from `key=value` overrides."""

import difflib
import os
from collections.abc import Hashable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar

import yaml
from pydantic import BaseModel, ValidationError

from ..common.errors import InputError
from ..models.settings import RETIRED
from ..steps.settings import Settings

NULLS = ("null", "Null", "NULL", "~", "")


class _TextLoader(yaml.SafeLoader):
    """Keeps every value but null as text, for pydantic to type: YAML reads `007` as 7, and `no` as false."""

    yaml_implicit_resolvers: ClassVar[dict[str, list[Any]]] = {  # type: ignore[misc]
        first: [resolver for resolver in resolvers if resolver[0].endswith(":null")]
        for first, resolvers in yaml.SafeLoader.yaml_implicit_resolvers.items()
    }

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Hashable, Any]:
        keys = [key.value for key, _ in node.value]
        for position, (key, _) in enumerate(node.value):
            if key.value in keys[:position]:
                raise yaml.MarkedYAMLError(problem=f"{key.value} is given twice", problem_mark=key.start_mark)
        return super().construct_mapping(node, deep)


def load_settings(config: str | os.PathLike[str] | None = None, overrides: Sequence[str] = ()) -> Settings:
    """The defaults, then the YAML file `config`, then `overrides` such as "loss.k=8"."""
    return settings_from(read_choices(config, overrides))


def read_choices(config: str | os.PathLike[str] | None, overrides: Sequence[str]) -> dict[str, Any]:
    """What the user set, by dotted key."""
    choices: dict[str, Any] = {}
    for key, value in flatten(_read_file(Path(config))) if config is not None else ():
        if key in choices:
            raise InputError(f"{config}: {key} is given twice. Keep one.")
        choices[key] = value
    for override in overrides:
        key, separator, text = (part.strip(" ") for part in override.partition("="))
        if not separator:
            raise InputError(f"--set {override} has no value. Write it as --set key=value.")
        value = (
            _parse(text, f"--set {key}") if text.startswith(("[", "{")) else None if text in NULLS else text
        )
        choices.update(flatten({key: value}))
    return choices


def flatten(tree: Mapping[Any, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in tree.items():
        key = f"{prefix}{name}"
        if key in SECTIONS and isinstance(value, Mapping | None):
            yield from flatten(value or {}, f"{key}.")
        elif key in SECTIONS:
            example = next(known for known in KEYS if known.startswith(f"{key}."))
            raise InputError(f"{key} is a group of settings. Set one of them, such as {example}.")
        elif key not in (*KEYS, f"training.{RETIRED}"):
            raise InputError(f"There is no setting {key!r}. Did you mean {_nearest(key)}?")
        else:
            yield key, value


def settings_from(choices: Mapping[str, Any]) -> Settings:
    tree: dict[str, Any] = {}
    for key, value in choices.items():
        section, _, name = key.rpartition(".")
        (tree.setdefault(section, {}) if section else tree)[name] = value
    try:
        return Settings.model_validate(tree)
    except ValidationError as error:
        problems = {}
        for problem in error.errors():
            key, message = (
                ".".join(map(str, problem["loc"][:2])),
                problem["msg"].removeprefix("Value error, "),
            )
            problems[key] = (
                f"{key} cannot be {choices[key]!r}: {message}." if key in choices else f"{message}."
            )
        raise InputError("\n".join(problems.values())) from None


def _nearest(key: str) -> str:
    """A right name in the wrong group, or failing that the closest spelling."""
    spelt = key.lower().replace("-", "_")
    closest = difflib.get_close_matches(spelt, [*KEYS, *SECTIONS], n=len(KEYS), cutoff=0)
    name = spelt.rpartition(".")[2]
    return next((known for known in closest if known.rpartition(".")[2] == name), closest[0])


def _read_file(path: Path) -> Mapping[Any, Any]:
    try:
        content = _parse(path.read_bytes(), str(path))
    except OSError as error:
        raise InputError(f"Cannot read the config file {path}: {error.strerror}.") from None
    if not isinstance(content, Mapping | None):
        raise InputError(f"{path} must hold settings as YAML, one `key: value` to a line.")
    return content or {}


def _parse(text: str | bytes, source: str) -> Any:
    try:
        return yaml.load(text, _TextLoader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        advice = "Indent with spaces, and quote values that hold punctuation."
        raise InputError(f"{source}, line {line}, is not valid YAML: {error.problem}. {advice}") from None
    except yaml.YAMLError:
        raise InputError(f"{source} is not UTF-8 text. Save it as UTF-8.") from None


SECTIONS = {
    name: field.default
    for name, field in Settings.model_fields.items()
    if isinstance(field.default, BaseModel)
}
KEYS = [
    *(name for name in Settings.model_fields if name not in SECTIONS),
    *(f"{section}.{name}" for section, defaults in SECTIONS.items() for name in type(defaults).model_fields),
]
