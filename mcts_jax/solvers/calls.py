"""Beam search, NRPA and annealing as plain calls, which also work inside `jit`."""

import jax
from jaxtyping import PRNGKeyArray

from mcts_jax import environment, play
from mcts_jax._base.pytree import require_range
from mcts_jax.environment import Environment, States
from mcts_jax.environment.conformance import prepare
from mcts_jax.environment.instance import batch_size
from mcts_jax.search.moves.guides import guide_of
from mcts_jax.search.moves.look_ahead import LookAhead
from mcts_jax.search.moves.network import Heuristic, Network, as_network
from mcts_jax.search.moves.solution import Solution
from mcts_jax.solvers.beam.selection import CHILDREN
from mcts_jax.solvers.beam.solver import BeamSearch
from mcts_jax.solvers.protocol import Solver, run_to_the_end
from mcts_jax.solvers.sequences.annealing import Annealing
from mcts_jax.solvers.sequences.nrpa import NRPA
from mcts_jax.solvers.sequences.search import PLAYOUTS


def beam_search(
    env: Environment,
    states: States,
    network: Network | LookAhead | None = None,
    *,
    width: int,
    children: int = CHILDREN,
    rollout: str | LookAhead | None = None,
    diversity: float | None = None,
    key: PRNGKeyArray | None = None,
    heuristic: Heuristic | None = None,
) -> play.Games:
    """Solves each of B states by beam search, as one XLA program.

    Positions are ranked by their score so far plus their value. Duplicates are dropped.

    Args:
        env: a game for one player, without chance.
        states: [B ...] its positions.
        network: a `Model` or network that gives the values. Without one they are 0. With a
            `LookAhead`, or a model that was trained with one, only its candidates are tried.
        width: positions kept of each board at each move.
        children: the most that come from one position. With `env.num_actions`, a wide enough beam
            of values is exhaustive.
        rollout: in place of `network`, one of the game's rollout policies, or a `LookAhead`. Each
            position then plays `children` rollouts, and its value is the best through it so far.
        diversity: what a position loses if each of its `part_ids` is also a better position's, in
            units of the best position's lead over the mean. By default it is 3 in a game that has
            `part_ids`.
        key: the key for rollouts and candidates; nothing else is random. The default is that of
            seed 0.
        heuristic: in place of `network`, a function of one state that gives its value.

    Returns:
        The finished games, whose `simulations` counts the positions expanded.
    """
    if heuristic is not None:
        if network is not None or rollout is not None:
            raise ValueError("a beam that ranks by `heuristic` takes no `network` or `rollout`")
        network = as_network(heuristic)
    if rollout is not None and network is not None:
        raise ValueError("a beam ranks by `network` or by `rollout`, not both")
    if look_ahead := guide_of(rollout).look_ahead:  # type: ignore[arg-type]
        network, rollout = look_ahead, look_ahead.policy
    solver = BeamSearch(
        network=network,
        rollout=rollout,  # type: ignore[arg-type]
        width=width,
        children=children,
        diversity=diversity,
    )
    return _run(env, states, jax.random.key(0) if key is None else key, solver)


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
        iterations: how many iterations each level has. A state costs `playouts` · `iterations` **
            `level` playouts.
        level: how many levels are nested.
        playouts: how many games are played side by side at the lowest level, which learns from
            their best. With 1 it is Rosin's NRPA.
        alpha: the step by which weights move.

    Returns:
        The finished games, whose `simulations` counts the playouts.
    """
    require_range("iterations", iterations, 1)
    total = iterations**level
    solver = NRPA(network=network, level=level, playouts=playouts, alpha=alpha, _iterations=total)
    require_range("the number of playouts", total * playouts, 1, 2**31 - 1)
    return _run(env, states, key, solver)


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
    Any other game can bring its own `edit_games`, as SameGame does.

    Args:
        env: a game for one player, without chance.
        states: [B ...] its positions.
        key: one key for the whole batch.
        iterations: the number of iterations, over which the temperature falls.
        playouts: edited games that each iteration plays side by side.
        solution: games of these states to start from, such as the `best` of another search.

    Returns:
        The finished games, whose `simulations` counts the playouts. None is worse than `solution`.
    """
    require_range("iterations", iterations, 1)
    solver = Annealing(playouts=playouts, _iterations=iterations)
    require_range("the number of playouts", iterations * playouts, 1, 2**31 - 1)
    return _run(env, states, key, solver, solution)


def _run(
    env: Environment,
    states: States,
    key: PRNGKeyArray,
    solver: Solver,
    known: Solution | None = None,
) -> play.Games:
    game = prepare(env, states)
    environment.require_solutions(env, solver.name)
    shape = (batch_size(states), env.max_steps)
    if known is not None and known.actions.shape != shape:
        raise ValueError(f"the solution must have actions {shape}, not {known.actions.shape}")
    return run_to_the_end(game, states, key, solver, known)
