"""The errors that a user can act on. Their messages name the cause and the fix."""

import contextlib
from collections.abc import Iterator


class InputError(ValueError):
    """The logs, the settings, the model or an argument cannot be used."""


class TrainingDivergedError(RuntimeError):
    """A loss stopped being finite, so the weights are worthless."""


class StorageError(Exception):
    """A store cannot do what was asked. That says nothing of its files, so it is never taken for damage.

    A file that is missing raises FileNotFoundError instead.
    """


class StoreRefusedError(StorageError):
    """The credentials are wrong, or do not allow the request."""


class StoreUnreachableError(StorageError):
    """The store did not answer, or kept failing, for as long as it was tried."""


class BusyError(InputError):
    """Another process holds a lock."""


@contextlib.contextmanager
def store_faults_as_input_errors() -> Iterator[None]:
    """For the public functions, whose callers catch InputError for a bucket that cannot be read."""
    try:
        yield
    except StorageError as error:
        raise InputError(str(error)) from error


def exit_status(error: Exception) -> int:
    """2 if the user must change something, and 1 if trying again may do."""
    fault = next((each for each in (error, error.__cause__) if isinstance(each, StorageError)), error)
    return 2 if isinstance(fault, StoreRefusedError | InputError) else 1
