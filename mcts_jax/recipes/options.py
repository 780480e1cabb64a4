"""Groups of options. Each option is declared once, with its default, its meaning and its range."""

import dataclasses
import inspect
import math
from collections.abc import Mapping
from typing import Any, Literal, Self, dataclass_transform, get_args, get_origin


def option(
    *, default: Any, meaning: str, low: float = 0, high: float = math.inf, flat: str | None = None
) -> Any:
    """`flat` is its name in `TrainingConfig` and among the flags, where that is another."""
    metadata = {"help": meaning, "range": (low, high), "flat": flat}
    return dataclasses.field(default=default, metadata=metadata)


@dataclass_transform(frozen_default=True, kw_only_default=True, field_specifiers=(option,))
class Options:
    """Subclasses are frozen, keyword-only dataclasses that check and document their options."""

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, kw_only=True)(cls)
        cls.__doc__ = inspect.cleandoc(cls.__doc__ or "")
        if options_of(cls) and "Attributes:" not in cls.__doc__:
            cls.__doc__ += "\n\nAttributes:"
        cls.__doc__ += "".join(
            f"\n    {x.name}: {x.metadata['help']}." for x in options_of(cls).values()
        )

    def __post_init__(self) -> None:
        for field in options_of(type(self)).values():
            _check(field, getattr(self, field.name))

    def replace(self, **changes: Any) -> Self:
        """A copy with other values for some options.

        Args:
            **changes: the new values, by name.

        Returns:
            The copy.
        """
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]


def options_of(group: Any) -> dict[str, dataclasses.Field]:
    """The fields that are options, by their flat names."""
    fields = (field for field in dataclasses.fields(group) if "help" in field.metadata)
    return {field.metadata["flat"] or field.name: field for field in fields}


def flat_values(group: Options) -> dict[str, Any]:
    return {name: getattr(group, field.name) for name, field in options_of(group).items()}


def from_flat(group: Any, values: Mapping[str, Any], **others: Any) -> Any:
    """An instance of `group`, with those of `values` that are its own."""
    return group(**{x.name: values[name] for name, x in options_of(group).items()}, **others)


def _check(field: dataclasses.Field, value: Any) -> None:
    kind: Any = field.type
    low, high = field.metadata["range"]
    if get_origin(kind) is Literal:
        if value not in get_args(kind):
            raise ValueError(f"{field.name} must be one of {', '.join(get_args(kind))}: {value!r}")
    elif not isinstance(value, int | float if kind is float else kind):
        raise ValueError(f"{field.name} must be of type {kind.__name__}, not {value!r}")
    elif kind is not str and not (low <= value <= high and math.isfinite(value)):
        allowed = f"at least {low}" if high == math.inf else f"from {low} to {high}"
        raise ValueError(f"{field.name} must be {allowed}, not {value}")
