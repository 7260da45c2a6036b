"""The package's one warning class."""

import warnings


class SemiCPWarning(UserWarning):
    """A result was computed as asked, but there is reason to doubt it."""


def warn(message: str) -> None:
    warnings.warn(message, SemiCPWarning, stacklevel=3)
