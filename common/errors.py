"""The errors that a user can act on. Their messages name the cause and the fix."""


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
