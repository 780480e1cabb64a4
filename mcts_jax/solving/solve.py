"""One call that solves a batch of problems."""

import dataclasses
import functools
import math
import numbers
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Int, PRNGKeyArray

from mcts_jax import _defaults as defaults
from mcts_jax import _devices as devices
from mcts_jax import environment
from mcts_jax._progress import show_progress
from mcts_jax._warnings import warn_unused
from mcts_jax.beam.ranking import Ranking
from mcts_jax.environment import Environment, States
from mcts_jax.models.model import Model
from mcts_jax.search.algorithm import Algorithm
from mcts_jax.search.network import Network
from mcts_jax.search.run import check_batched, check_combination
from mcts_jax.search.solution import Solution
from mcts_jax.solving import beam_solver, methods, portfolio, sequence_solver, tree_solver
from mcts_jax.solving.batches import MakeSolver, solve_all
from mcts_jax.solving.budget import Budget, Clock
from mcts_jax.solving.record import SearchRecord


@dataclasses.dataclass(frozen=True, kw_only=True)
class SolveResult:
    """What `solve` found for B states. The arrays are NumPy's.

    Attributes:
        solution: the `actions` [B T], `length` [B] and `score` [B] of each state's best game. In a
            game of chance it is the game that was played.
        simulations: [B] run for each state; for a beam, the positions that it expanded.
        seconds: of search for all states together, compilation aside.
        method: the name of the method that ran, or "custom" for an `Algorithm`.
        interrupted: whether Ctrl-C cut the search short.
        record: what a tree or beam did for the first state, if `record=True`.
    """

    solution: Solution
    simulations: Int[np.ndarray, " B"]
    seconds: float
    method: str
    interrupted: bool
    record: SearchRecord | None = dataclasses.field(repr=False)


def solve(
    env: Environment,
    states: States,
    *,
    seconds: float | None = None,
    simulations: int | None = None,
    method: str | Algorithm | None = None,
    model: Model | Network | str | Path | None = None,
    key: PRNGKeyArray | None = None,
    leaves: int | None = None,
    record: bool = False,
    progress: bool = True,
) -> SolveResult:
    """Finds the best game that it can from each of B states, on every device or CPU core.

    States that do not fit in memory together are solved in batches. Ctrl-C, or a notebook's stop
    button, ends the search and returns the best so far. It runs on the host: inside `jit`, use
    `play_games` or `beam_search`.

    Args:
        env: a game for one player.
        states: [B ...] its positions.
        seconds: of search for each state; 1 if there is no other budget. States may share a batch,
            and the search ends within B times this. Compilation comes on top.
        simulations: for each move, in place of `seconds`; for a beam, its width. The result then
            depends only on the arguments and the number of devices.
        method: "portfolio", "beam", "rollout-beam", "nrpa", "annealing", a name that
            `named_algorithm` knows, or an `Algorithm`. By default it is that of `model`, or "beam"
            if the game ships a model. Otherwise it is "portfolio", or "mcts" with `simulations`.
        model: a `Model`, a name or path for `load_model`, or any network. By default, the game's
            shipped model, if the method uses one.
        key: for the search's random numbers. `evaluate.py --seed N` uses `jax.random.key(N)`, and
            the default is N = 0.
        leaves: in flight on each tree. By default the algorithm's own number, but where that is 1
            and the budget is `seconds`, as many as fill a device.
        record: whether to keep what the search did for the first state, for `plotting.plot_tree`.
        progress: whether to show a bar in a terminal or notebook, or else lines on standard error.

    Returns:
        The solutions, and what they cost.

    Raises:
        MemoryError: at once, if the tree or beam of one state cannot fit on a device.
    """
    budget = _check(env, states, seconds, simulations, leaves)
    name, make_solver = _solver(env, method, model, budget, leaves)
    if record and name in defaults.SEQUENCE_SEARCHES:
        warn_unused("record", f"{name} keeps no positions", stacklevel=3)
    key = jax.random.fold_in(jax.random.key(0) if key is None else key, 1)
    count, clock = environment.batch_size(states), Clock(budget.seconds)
    with clock.hearing_ctrl_c(), show_progress(progress and devices.is_first_host()) as bar:
        bar.stage(f"compiling {name} for {devices.describe(devices.local_mesh())}")

        def announce() -> None:
            bar.stage(f"searching {count:,} position{'s' * (count != 1)} by {name}, {budget}")

        solved, first = solve_all(
            make_solver, states, key, clock, announce, bar.advance, record=record
        )
        elapsed = clock.elapsed
    return SolveResult(
        solution=_with_end_scores(env, states, solved.solution),
        simulations=solved.simulations,
        seconds=elapsed,
        method=name,
        interrupted=clock.interrupted,
        record=first,
    )


def _check(
    env: Environment,
    states: States,
    seconds: float | None,
    simulations: int | None,
    leaves: int | None,
) -> Budget:
    if environment.has_two_players(env):
        raise ValueError(f"{type(env).__name__} has two players: use play_match or run_search")
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(states)):
        raise ValueError("solve runs on the host: inside jit, use play_games or beam_search")
    check_batched(env, states)
    if not environment.batch_size(states):
        raise ValueError("there are no states to solve")
    for name, count, low in (("simulations", simulations, 0), ("leaves", leaves, 1)):
        if count is not None and not (isinstance(count, numbers.Integral) and count >= low):
            raise ValueError(f"{name} must be a whole number of at least {low}, not {count!r}")
    if simulations is not None:
        if seconds is not None:
            raise ValueError("give seconds or simulations, not both")
        return Budget(None, int(simulations))
    seconds = defaults.SECONDS if seconds is None else seconds
    if not 0 < seconds < math.inf:
        raise ValueError(f"seconds must be finite and above 0, not {seconds}")
    return Budget(seconds * environment.batch_size(states), None)


def _solver(
    env: Environment,
    method: str | Algorithm | None,
    source: Model | Network | str | Path | None,
    budget: Budget,
    leaves: int | None,
) -> tuple[str, MakeSolver]:
    if method is None or isinstance(method, str):
        may_share_time = budget.seconds is not None and leaves is None
        name, model = methods.resolve(env, method, source, may_share_time=may_share_time)
        if name not in defaults.TREE_SEARCHES:
            if leaves is not None:
                warn_unused(
                    "leaves", f"{'a beam' if name == 'beam' else name} has no tree", stacklevel=4
                )
            return name, functools.partial(_without_tree(env, name, model), budget)
        algorithm = methods.named_algorithm(name, env, model)
    else:
        name, algorithm = "custom", method
        if source is not None:
            warn_unused("model", "an Algorithm brings its own networks", stacklevel=4)
    check_combination(env, algorithm, is_kept=getattr(algorithm, "keep_tree", False))
    return name, functools.partial(tree_solver.make, env, algorithm, budget, leaves)


def _without_tree(env: Environment, name: str, model: Model | Network | None) -> portfolio.Member:
    if name == "portfolio":
        environment.require_solutions(env, "the portfolio")
        builders = [
            _without_tree(env, *methods.resolve(env, each, model)) for each in portfolio.BUILDERS
        ]
        improver = _without_tree(env, portfolio.IMPROVER, None)
        return functools.partial(portfolio.make, builders, improver)
    search = methods.search_without_tree(name, env, model)
    if isinstance(search, Ranking):
        return functools.partial(beam_solver.make, env, search)
    return functools.partial(sequence_solver.make, env, search)


def _with_end_scores(env: Environment, states: States, solution: Solution) -> Solution:
    """A game that is over at the start has no last move to carry its bonus or penalty."""
    is_unplayed = (solution.length == 0) & solution.found
    if not (hasattr(env, "end_score") and np.any(is_unplayed)):
        return solution
    end_scores = np.asarray(jax.jit(jax.vmap(env.end_score))(states), np.float32)
    score: Any = np.where(is_unplayed, end_scores, solution.score)
    return solution._replace(score=score)
