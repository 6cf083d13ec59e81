"""The errors and warnings that users can catch."""


class InputError(ValueError):
    """The data, a path or a setting cannot be used. The message names the cause and the cure."""


class ClusterError(RuntimeError):
    """The cluster or the storage failed. The same call resumes once they are back."""


class ConvergenceWarning(UserWarning):
    """A fit ran out of rounds before it reached its optimum."""


class DataWarning(UserWarning):
    """The log can be fitted, but something in it may spoil the result."""
