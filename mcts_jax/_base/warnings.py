"""Warnings of ours."""

import warnings


class UnusedOptionWarning(UserWarning):
    """An option was given that has no effect."""

    @property
    def for_flag(self) -> str:
        """The message as a command gives it."""
        name, rest = str(self).split(" ", 1)
        return f"{flag_of(name)} {rest}"


def warn_unused(name: str, reason: str, *, stacklevel: int = 3) -> None:
    warnings.warn(f"{name} has no effect: {reason}", UnusedOptionWarning, stacklevel=stacklevel)


def flag_of(name: str) -> str:
    return f"--{name.replace('_', '-')}"
