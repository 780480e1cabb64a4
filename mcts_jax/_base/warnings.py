"""Warnings of ours."""

import warnings


class UnusedOptionWarning(UserWarning):
    """An option was given that has no effect."""


def warn_unused(name: str, reason: str, *, stacklevel: int = 3) -> None:
    warnings.warn(f"{name} has no effect: {reason}", UnusedOptionWarning, stacklevel=stacklevel)
