"""Whole games by beam search."""

import functools

import jax
from jaxtyping import PRNGKeyArray

from mcts_jax import environment, play
from mcts_jax._pytree import require_range, while_loop
from mcts_jax.beam.expansion import expand
from mcts_jax.beam.ranking import CHILDREN, Ranking
from mcts_jax.beam.step import Beam, best_solution, deepen, start_beam
from mcts_jax.environment import Environment, States
from mcts_jax.search.look_ahead import LookAhead
from mcts_jax.search.network import Network
from mcts_jax.search.run import check_batched


def beam_search(
    env: Environment,
    states: States,
    network: Network | LookAhead | None = None,
    *,
    width: int,
    children: int = CHILDREN,
    rollout: str | LookAhead | None = None,
    diversity: float = 0.0,
    key: PRNGKeyArray | None = None,
) -> play.Games:
    """Solves each of B states by beam search, as one XLA program.

    Positions are ranked by their score so far plus their value. Duplicates are dropped.

    Args:
        env: a game for one player, without chance.
        states: [B ...] its positions.
        network: a `Model` or network that gives the values. Without one they are 0. With a
            `LookAhead`, only its candidates are tried.
        width: positions kept of each board at each move.
        children: the most that come from one position. With `env.num_actions`, a wide enough beam
            of values is exhaustive.
        rollout: in place of `network`, one of the game's rollout policies, or a `LookAhead`. Each
            position then plays `children` rollouts, and its value is the best through it so far.
        diversity: what a position loses if each of its `part_ids` is also a better position's, in
            units of the best position's lead over the mean. `solve` uses 3.
        key: for rollouts and candidates; nothing else is random. The default is that of seed 0.

    Returns:
        The finished games, whose `simulations` counts the positions expanded.
    """
    if rollout is not None and network is not None:
        raise ValueError("a beam ranks by `network` or by `rollout`, not both")
    if isinstance(rollout, LookAhead):
        network, rollout = rollout, rollout.policy
    ranking = Ranking(network=network, rollout=rollout, children=children, diversity=diversity)
    return run_beam(env, states, jax.random.key(0) if key is None else key, ranking, width)


def run_beam(
    env: Environment, states: States, key: PRNGKeyArray, ranking: Ranking, width: int
) -> play.Games:
    environment.require_solutions(env, "beam search")
    check_batched(env, states)
    require_range("width", width, 1)
    return _run_beam(env, states, key, ranking, width)


@functools.partial(jax.jit, static_argnames=("env", "width"))
def _run_beam(
    env: Environment, states: States, key: PRNGKeyArray, ranking: Ranking, width: int
) -> play.Games:
    def level(beam: Beam) -> Beam:
        own_key = jax.random.fold_in(key, beam.depth)
        moves = expand(env, ranking, beam.positions, beam.alive, own_key)
        return deepen(env, ranking, beam, moves)

    games = play.start_games(env, states)
    beam = start_beam(env, ranking, games, width)
    beam = while_loop(lambda beam: beam.alive.any(), level, beam, like=(ranking, key))
    return play.follow(env, games, best_solution(beam)).replace(simulations=beam.expanded)
