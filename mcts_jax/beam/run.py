"""Whole games by beam search."""

import functools

import jax
from jaxtyping import Array

from mcts_jax import environment, play
from mcts_jax._pytree import require_range, while_loop
from mcts_jax.beam.expansion import expand
from mcts_jax.beam.step import Beam, best_solution, deepen, start_beam
from mcts_jax.environment import Environment, States
from mcts_jax.search.network import Network, as_pytree
from mcts_jax.search.run import check_batched

CHILDREN = 8


def beam_search(
    env: Environment,
    states: States,
    network: Network | None = None,
    *,
    width: int,
    children: int = CHILDREN,
) -> play.Games:
    """Solves each of B states by beam search, as one XLA program. It draws no random numbers.

    Positions are ranked by their score so far plus their value. Duplicates are dropped.

    Args:
        env: a game for one player, without chance.
        states: [B ...] its positions.
        network: a `Model` or network that gives the values. Without one they are 0.
        width: positions kept of each board at each move.
        children: the most that come from one position. With `env.num_actions`, a wide enough beam
            is exhaustive.

    Returns:
        The finished games, whose `simulations` counts the positions expanded.
    """
    check_solvable(env)
    check_batched(env, states)
    require_range("width", width, 1)
    require_range("children", children, 1)
    return _beam_search(env, states, as_pytree(network), width, children)


def check_solvable(env: Environment) -> None:
    if not environment.has_solutions(env):
        raise ValueError("beam search needs a game for one player, without chance")


@functools.partial(jax.jit, static_argnames=("env", "width", "children"))
def _beam_search(
    env: Environment, states: States, network: Network | None, width: int, children: int
) -> play.Games:
    def going(beam: Beam) -> Array:
        return beam.alive.any() & (beam.depth < env.max_steps)

    def level(beam: Beam) -> Beam:
        is_last = beam.depth + 1 == env.max_steps
        moves = expand(env, network, beam.states, beam.alive, keep=children, is_last=is_last)
        return deepen(env, beam, moves)

    beam = while_loop(going, level, start_beam(env, states, width), like=network)
    games = play.follow(env, play.start_games(env, states), best_solution(beam))
    return games.replace(simulations=beam.expanded)
