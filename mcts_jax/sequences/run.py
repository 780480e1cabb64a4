"""NRPA and annealing, each as one XLA program."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from mcts_jax import environment, play
from mcts_jax._pytree import require_range
from mcts_jax.environment import Environment, States
from mcts_jax.search.look_ahead import LookAhead
from mcts_jax.search.network import Network
from mcts_jax.search.run import check_batched
from mcts_jax.search.solution import Solution
from mcts_jax.sequences.annealing import Annealing
from mcts_jax.sequences.nrpa import NRPA
from mcts_jax.sequences.search import PLAYOUTS, SequenceSearch


def nrpa(
    env: Environment,
    states: States,
    key: PRNGKeyArray,
    network: Network | LookAhead | None = None,
    *,
    iterations: int,
    level: int = NRPA.level,
    playouts: int = PLAYOUTS,
    alpha: float = NRPA.alpha,
) -> play.Games:
    """Solves each of B states by Nested Rollout Policy Adaptation, as one XLA program.

    It learns a playout policy for each state. Moves share a weight if the game's `move_codes` gives
    them one code. Without that member, weights belong to an action, to an action after another, and
    to an action at a step.

    Args:
        env: a game for one player, without chance.
        states: [B ...] its positions.
        key: one key for the whole batch.
        network: the logarithm of its priors is each move's bias. One that has only a value gives
            priors by `LookAhead`.
        iterations: of each level. A state costs `playouts` · `iterations` ** `level` playouts.
        level: how many levels are nested.
        playouts: side by side at the lowest level, which learns from their best. With 1 it is
            Rosin's NRPA.
        alpha: the step by which weights move.

    Returns:
        The finished games, whose `simulations` counts the playouts.
    """
    require_range("iterations", iterations, 1)
    search = NRPA(network=network, level=level, playouts=playouts, alpha=alpha)
    return run_whole(env, states, key, search, iterations**level)


def anneal(
    env: Environment,
    states: States,
    key: PRNGKeyArray,
    *,
    iterations: int,
    playouts: int = PLAYOUTS,
    solution: Solution | None = None,
) -> play.Games:
    """Solves each of B states by simulated annealing on its list of moves, as one XLA program.

    It reorders, replaces, drops and inserts moves, and mends what that makes illegal. So it suits
    problems in which a move keeps its meaning when others change: tours, schedules and selections.

    Args:
        env: a game for one player, without chance.
        states: [B ...] its positions.
        key: one key for the whole batch.
        iterations: over which it cools.
        playouts: edited games that each iteration plays side by side.
        solution: games of these states to start from, such as the `best` of another search.

    Returns:
        The finished games, whose `simulations` counts the playouts. None is worse than `solution`.
    """
    require_range("iterations", iterations, 1)
    return run_whole(env, states, key, Annealing(playouts=playouts), iterations, solution)


def run_whole(
    env: Environment,
    states: States,
    key: PRNGKeyArray,
    search: SequenceSearch,
    iterations: int,
    known: Solution | None = None,
) -> play.Games:
    environment.require_solutions(env, search.name)
    check_batched(env, states)
    require_range("the number of playouts", iterations * search.playouts, 1, 2**31 - 1)
    shape = (environment.batch_size(states), env.max_steps)
    if known is not None and known.actions.shape != shape:
        raise ValueError(f"the solution must have actions {shape}, not {known.actions.shape}")
    return _run_whole(env, states, key, search, iterations, known or Solution.none(*shape))


@functools.partial(jax.jit, static_argnames="env")
def _run_whole(
    env: Environment,
    states: States,
    key: PRNGKeyArray,
    search: SequenceSearch,
    iterations: Int[Array, ""],
    known: Solution,
) -> play.Games:
    memory, planned = search.start(env, known), jnp.float32(iterations)
    memory = search.run(env, states, memory, key, jnp.int32(0), iterations, planned)
    games = play.follow(env, play.start_games(env, states), search.best(memory))
    playouts = jnp.full_like(games.simulations, iterations * search.playouts)
    return games.replace(simulations=playouts)
