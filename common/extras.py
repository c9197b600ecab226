"""TFX is an extra, since it holds Python and every other library back."""

from importlib.util import find_spec

from .errors import InputError


class MissingExtraError(InputError, ImportError):
    pass


def has_tfx() -> bool:
    return find_spec("tfx") is not None


def require_tfx() -> None:
    if not has_tfx():
        raise MissingExtraError(
            "The TFX components and Kubeflow need the extra [tfx], on Python 3.10 or 3.11. In a checkout, "
            "run `make install` or `uv pip install '.[tfx]'`. `topk run` works without it."
        )
