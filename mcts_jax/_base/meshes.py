"""Lets a search run on a mesh of explicit axes, which is what `jax.make_mesh` gives.

With such axes every operation must say how its result is sharded. A search leaves that to the
compiler, and says only that its results are sharded by root, as its roots were.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.sharding import auto_axes, get_abstract_mesh, use_abstract_mesh

F = TypeVar("F", bound=Callable[..., Any])


def on_any_mesh(roots: str) -> Callable[[F], F]:
    """For a function whose results all have the leading axis of its argument named `roots`."""

    def decorate(function: Any) -> Any:
        place = list(inspect.signature(function).parameters).index(roots)

        @functools.wraps(function)
        def with_automatic_axes(*arguments: Any, **keywords: Any) -> Any:
            batch = arguments[place] if place < len(arguments) else keywords.get(roots)
            layouts = [jax.typeof(x).sharding for x in jax.tree.leaves(batch) if _is_array(x)]
            meshes = [get_abstract_mesh(), *(layout.mesh for layout in layouts)]
            mesh = next((mesh for mesh in meshes if not mesh.empty), meshes[0])
            if not (axes := mesh.explicit_axes):
                return function(*arguments, **keywords)

            leaves, structure = jax.tree.flatten((arguments, keywords))

            def of_arrays(arrays: list[Any]) -> Any:
                whole = (
                    old if new is None else new for old, new in zip(leaves, arrays, strict=True)
                )
                own_arguments, own_keywords = jax.tree.unflatten(structure, whole)
                return function(*own_arguments, **own_keywords)

            by_root = jax.P(next((x.spec[0] for x in layouts if x.spec and x.spec[0]), None))
            with use_abstract_mesh(mesh):
                automatic = auto_axes(of_arrays, axes=axes, out_sharding=by_root)
                return automatic([x if _is_array(x) else None for x in leaves])

        return with_automatic_axes

    return decorate


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array)
