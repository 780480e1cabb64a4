"""Which choices go together, and with which games."""

from mcts_jax import environment
from mcts_jax._base.warnings import warn_unused
from mcts_jax.environment import Environment
from mcts_jax.search.algorithm import Algorithm
from mcts_jax.search.choices.chance import Chance
from mcts_jax.search.per_root import with_checked_numbers


def checked(
    env: Environment, algorithm: Algorithm, *, is_kept: bool, roots: int | None = None
) -> Algorithm:
    """The algorithm with its "auto" settled. Choices that have no meaning together are refused.

    If the number of `roots` is given, each may have numbers of its own.
    """
    if not isinstance(algorithm, Algorithm):
        raise TypeError(f"expected an Algorithm, such as algorithms.mcts(), not {algorithm!r}")
    if not isinstance(algorithm.chance, Chance):
        raise TypeError(f"chance must be ClosedLoop() or OpenLoop(), not {algorithm.chance!r}")
    if algorithm.restarts:
        algorithm = for_several_games(algorithm)
    algorithm = with_checked_numbers(algorithm, roots, algorithm.parallelism.trees, env.num_actions)
    algorithm.parallelism._check_selection(algorithm.selection)
    if algorithm.drop_duplicates == "auto":
        algorithm = algorithm.replace(drop_duplicates=environment.has_solutions(env))
    revisits, evaluator = algorithm.evaluator.revisits_nodes, type(algorithm.evaluator).__name__
    if algorithm.expands_in_descent and (algorithm.parallelism.descents > 1 or revisits):
        obstacle = evaluator if revisits else "several descents on one tree"
        raise ValueError(f"transpositions and new_nodes other than 1 exclude {obstacle}")
    if algorithm.drop_duplicates and algorithm.evaluator.look_ahead is None:
        raise ValueError("drop_duplicates needs an evaluator whose network is a LookAhead")
    if algorithm.transpositions and (algorithm.drop_duplicates or algorithm.add_best_solution):
        raise ValueError("transpositions exclude drop_duplicates and add_best_solution")
    for name in ("drop_duplicates", "add_best_solution", "restarts"):
        if getattr(algorithm, name):
            environment.require_solutions(env, name)
    for choice in algorithm._choices:
        choice.check_game(env)
    is_open_loop = environment.is_stochastic(env) and not algorithm.chance._knows_states
    if is_open_loop and (algorithm.transpositions or revisits or is_kept):
        obstacle = evaluator if revisits else "transpositions or a kept tree"
        raise ValueError(f"in open-loop search a node has no one state: it cannot have {obstacle}")
    return algorithm


def for_several_games(algorithm: Algorithm) -> Algorithm:
    """With its `restart_noise` at the root, so that the games differ."""
    if not algorithm.restart_noise:
        return algorithm
    noisy = algorithm.selection.with_root_noise(algorithm.restart_noise)
    if noisy is None:
        warn_unused("restart_noise", f"{type(algorithm.selection).__name__} has no root noise")
    return algorithm.replace(selection=noisy or algorithm.selection)


def fitted_to(env: Environment, algorithm: Algorithm) -> Algorithm:
    """A named algorithm, without what a game does not allow."""
    drops = bool(algorithm.drop_duplicates) and environment.has_solutions(env)
    return algorithm.replace(drop_duplicates=drops, backup=algorithm.backup.fitted_to(env))
