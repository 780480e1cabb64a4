"""Checks a game against the protocol, and says what is wrong with it."""

import concurrent.futures
import contextlib
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from mcts_jax._base.arrays import is_key
from mcts_jax._base.keys import may_be_key
from mcts_jax.environment import protocol
from mcts_jax.environment.dice import dice_of
from mcts_jax.environment.faults import EnvironmentProblem, naming, require
from mcts_jax.environment.instance import one_state
from mcts_jax.environment.protocol import Environment, States, optional
from mcts_jax.environment.signatures import check_signatures
from mcts_jax.environment.traced import TracedGame, cached_by_game
from mcts_jax.environment.trial_games import check_by_playing, count_players


class _WrongType(EnvironmentProblem, TypeError):
    """It stands for a TypeError of JAX's."""


def check_environment(env: Environment, *, games: int = 16, seed: int = 0) -> None:
    """Traces each method of a game, and plays it at random.

    Args:
        env: the game.
        games: how many to play.
        seed: decides the positions and the moves.

    Raises:
        EnvironmentProblem: for the first fault found, with its cause and how to mend it.
    """
    check_signatures(env)
    _warn_of_dice(env)
    with naming(env):
        check_by_playing(env, games, seed)


@contextlib.contextmanager
def explaining(env: Environment) -> Iterator[None]:
    """If tracing fails and the game has a fault, that is reported in place of JAX's error."""
    try:
        yield
    except EnvironmentProblem:
        raise
    except (TypeError, ValueError, AttributeError, LookupError) as error:
        try:
            check_signatures(env)
        except EnvironmentProblem as problem:
            raise _of_same_kind(problem, error) from error
        raise


def _of_same_kind(problem: EnvironmentProblem, error: Exception) -> EnvironmentProblem:
    """Callers may be catching a TypeError."""
    return _WrongType(*problem.args) if isinstance(error, TypeError) else problem


def warn_of_faults(env: Environment) -> None:
    """For a game that could be searched, though it may not meet the protocol."""
    if fault := _fault_of(env):
        warnings.warn(fault, stacklevel=3)


@cached_by_game
def _fault_of(env: Environment) -> str | None:
    try:
        check_signatures(env)
    except EnvironmentProblem as problem:
        return str(problem)
    return None


def check_batched(env: Environment, states: States) -> None:
    with explaining(env):
        one = jax.tree.leaves(one_state(env))
        _warn_of_dice(env)
    given = [
        leaf if hasattr(leaf, "dtype") else np.asarray(leaf) for leaf in jax.tree.leaves(states)
    ]

    def fits(leaf: Any, like: Any) -> bool:
        shape = (*given[0].shape[:1], *like.shape)
        return leaf.shape == shape or (is_key(like) and may_be_key(leaf, shape))

    if len(given) != len(one) or not given or not given[0].shape or not all(map(fits, given, one)):
        raise ValueError(
            f"states must be a batch of this game's states, whose arrays have the shapes "
            f"{[leaf.shape for leaf in one]} after a leading batch axis; "
            f"got {[leaf.shape for leaf in given]}"
        )
    with explaining(env):
        check_players(env)


def _warn_of_dice(env: Environment) -> None:
    """Neither is an error: a game may hash its state with a random key, and releases took both."""
    name = type(env).__name__
    if not hasattr(env, "reseed") and dice_of(env).are_thrown:
        warnings.warn(
            f"{name}: `step` draws random numbers, but the game has no `reseed`, so search will "
            "see what they bring. Add `reseed(state, key)`, or `reseed = None` if they are known",
            stacklevel=4,
        )
    elif protocol.is_stochastic(env) and dice_of(env).repeat:
        warnings.warn(
            f"{name}: `step` draws from a key that it never changes. Here it gets a new one after "
            "each move, but a replay by `step` alone repeats the dice. Split the key in `step`",
            stacklevel=4,
        )


@cached_by_game
def check_players(env: Environment) -> None:
    """Refuses a game of more than two, whose third player would pass for the opponent of both."""
    if not protocol.has_two_players(env):
        return
    count = optional(env).num_players
    if not isinstance(count, int):
        if any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(TracedGame.of(env))):
            return  # a game cannot be played before its arrays are known
        # Another thread knows nothing of the `jit` or the mesh that this one may be inside.
        with concurrent.futures.ThreadPoolExecutor(1) as other:
            count = other.submit(count_players, env).result()
    with naming(env):
        require(count <= 2, f"it has {count} players, and search handles one or two")
