"""The errors that a user can act on. Their messages name the cause and the fix."""


class InputError(ValueError):
    """The logs, the settings, the model or an argument cannot be used."""


class TrainingDivergedError(RuntimeError):
    """A loss stopped being finite, so the weights are worthless."""
