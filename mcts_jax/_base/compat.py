"""All that differs between the versions of JAX and Flax that are supported."""

from collections.abc import Iterable
from typing import Any

import jax
from jax import lax


def varying_axes(array: Any) -> frozenset[Any]:
    """Inside `shard_map`, the mesh axes along which devices may hold different values."""
    kind: Any = jax.typeof(array)
    return kind.mat.varying if hasattr(kind, "mat") else kind.vma


def mark_varying(array: Any, axes: frozenset[Any]) -> Any:
    missing = tuple(axes - varying_axes(array))
    if hasattr(lax, "pcast"):
        return lax.pcast(array, missing, to="varying")
    return getattr(lax, "pvary")(array, missing)  # noqa: B009


def module_list(modules: Iterable[Any]) -> Any:
    from flax import nnx

    return nnx.List(modules) if hasattr(nnx, "List") else nnx.data(list(modules))


def static_attribute(value: Any) -> Any:
    """Before Flax had this mark, a module's attribute that held no array was static anyway."""
    from flax import nnx

    return nnx.static(value) if hasattr(nnx, "static") else value
