"""How a fault of a game is reported."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp

from mcts_jax.environment.protocol import Environment


class EnvironmentProblem(ValueError):
    """A game does not meet the `Environment` protocol."""


@contextlib.contextmanager
def naming(env: Environment) -> Iterator[None]:
    try:
        yield
    except EnvironmentProblem as problem:
        raise EnvironmentProblem(f"{type(env).__name__}: {problem}") from problem.__cause__


def require(condition: Any, problem: str) -> None:
    if not condition:
        raise EnvironmentProblem(problem)


def describe(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: f"{leaf.dtype}{list(leaf.shape)}", tree)


def require_array(name: str, got: Any, kind: Any, shape: tuple[int, ...] | None) -> None:
    fits = hasattr(got, "dtype") and jnp.issubdtype(got.dtype, kind) and shape in (None, got.shape)
    wanted = kind.__name__ + ("" if shape is None else str(list(shape)))
    require(fits, f"{name} must be one array, {wanted}, not {describe(got)}")
