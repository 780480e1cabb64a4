"""One call that solves a batch of problems."""

import functools
import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jaxtyping import ArrayLike, Float, PRNGKeyArray

from mcts_jax import environment
from mcts_jax._base import devices
from mcts_jax._base.arrays import as_default_key
from mcts_jax._base.messages import show_progress, warn_unused
from mcts_jax._base.pytree import ceil_div, take
from mcts_jax.environment import Environment, States, goals
from mcts_jax.environment.conformance import prepare
from mcts_jax.environment.instance import batch_size
from mcts_jax.search.algorithm import Algorithm
from mcts_jax.search.moves.network import Heuristic, as_network
from mcts_jax.search.moves.solution import Solution
from mcts_jax.solvers.protocol import Solver, Workload
from mcts_jax.solvers.schedules import Schedule, ThenImproved, as_schedule
from mcts_jax.solvers.tree.solver import TreeSearch
from mcts_jax.solving import memory, methods
from mcts_jax.solving.clock import Clock
from mcts_jax.solving.driver import Driver
from mcts_jax.solving.ledger import Ledger
from mcts_jax.solving.replays import Referee, starting_games
from mcts_jax.solving.result import SolveResult, describe_budget

DEFAULT_SECONDS = 1.0  # of search, for each state


def solve(
    env: Environment,
    states: States,
    *,
    seconds: float | None = None,
    simulations: int | None = None,
    method: str | methods.AnySearch | None = None,
    model: methods.ModelSource = None,
    key: PRNGKeyArray | None = None,
    leaves: int | None = None,
    record: bool = False,
    progress: bool = True,
    start: Solution | Sequence[Sequence[int] | None] | None = None,
    target: Float[ArrayLike, "*B"] | None = None,
    callback: Callable[[SolveResult], bool | None] | None = None,
    heuristic: Heuristic | None = None,
) -> SolveResult:
    """Finds the best game that it can from each of B states, on every device or CPU core.

    States that do not fit in memory together are solved in batches. Ctrl-C, or a notebook's stop
    button, ends the search and returns the best so far. It runs on the host: inside `jit`, use
    `play_games` or `beam_search`.

    Args:
        env: a game for one player.
        states: [B ...] its positions.
        seconds: the search time for each state; 1 if there is no other budget. States may share a
            batch, and the search ends within B times this. Compilation comes on top.
        simulations: the simulations of each move, in place of `seconds`; for a beam, its width. The
            result then depends only on the arguments and the number of devices.
        method: a `Solver` such as `BeamSearch()`, a schedule such as `Restarts`, an `Algorithm`, or
            a name: "portfolio", "greedy", "beam", "rollout-beam", "nrpa", "annealing", "policy" for
            a model's policy alone, or one that `named_algorithm` knows.
            With `seconds` the default is "portfolio", which a `Model` leads with its own search.
            With `simulations` it is that search, or else "mcts". But it is "beam" for a bare
            network, a `heuristic`, or the model that a game ships. A default that plays no model is
            never worse than greedy play.
        model: a `Model`, a name or path for `load_model`, or any network. By default, the game's
            shipped model, if the method uses one.
        key: the key for the search's random numbers. `evaluate.py --seed N` uses
            `jax.random.key(N)`, and the default is N = 0.
        leaves: how many leaves are in flight on each tree. By default the algorithm's own number,
            but where that is 1 and the budget is `seconds`, as many as fill a device.
        record: whether to keep what the search did for the first state, for `plotting.plot_tree`.
        progress: whether to show a bar in a terminal or notebook, or else lines on standard error.
        start: whole games to build on, as a `Solution` or as a list of actions (or None) for each
            state. They are replayed, and the result is never worse.
        target: a score, or [B] scores. A state is searched no further once it has reached its own.
        callback: is given the result so far after each step, which is several times a second. If
            it returns True, the search ends.
        heuristic: in place of `model`, a function of one state that estimates the rewards still to
            come. Higher is better, so for a distance to the goal, give minus that distance.

    Returns:
        The solutions, and what they cost.

    Raises:
        MemoryError: at once, if the tree or beam of one state cannot fit on a device.
    """
    game = prepare(env, states)
    _check(env, states, seconds, simulations, leaves)
    schedule, resolved = _schedule(env, method, model, heuristic, simulations is None, leaves)
    name = resolved.name
    total, states = batch_size(states), jax.device_get(goals.attempts(game.env, states))
    known = starting_games(game, states, start)
    targets = _targets(env, target, total)
    budget: dict[str, float] = (
        {"seconds": seconds or DEFAULT_SECONDS}
        if simulations is None
        else {"simulations": simulations}
    )
    seconds = total * budget["seconds"] if simulations is None else None

    # Each host takes an equal number of the states. The last may repeat the first few.
    count = ceil_div(total, jax.process_count())
    own = (jax.process_index() * count + np.arange(count)) % total
    own_states = take(states, own)
    ledger = Ledger(take(known, own), targets[own], record, goals.failure_bound(game.env))
    key = jax.random.fold_in(jax.random.key(0) if key is None else as_default_key(key), 1)
    mesh = devices.local_mesh()
    workload = Workload(
        num_states=count,
        devices=mesh.size,
        lanes=memory.lanes(),
        memory=memory.device_memory(),
        simulations=None if simulations is None else int(simulations),
        keeps_record=record,
    )

    def result_of(best: Solution, simulations: np.ndarray, *, is_final: bool) -> SolveResult:
        elapsed, is_judged = clock.elapsed, is_final or environment.has_goals(env)
        solution, solved = referee.judge(best) if is_judged else (best, np.asarray(best.found))
        return SolveResult(
            solution=solution,
            simulations=simulations,
            seconds=elapsed,
            method=name,
            model=resolved.model_name,
            budget=budget,
            interrupted=clock.is_interrupted,
            record=ledger.record,
            history=tuple(ledger.history),
            solved=solved,
        )

    @functools.cache
    def announce() -> None:
        bar.stage(
            f"searching {total:,} position{'s' * (total != 1)} by {name}, {describe_budget(budget)}"
        )

    def on_step(share_done: float) -> None:
        announce()
        bar.advance(share_done)
        if callback is not None:
            so_far = jax.tree.map(np.copy, (ledger.best, ledger.simulations))
            if callback(result_of(*so_far, is_final=False)):
                clock.is_stopped = True

    with show_progress(progress and devices.is_first_host()) as bar:
        bar.stage(f"compiling {name} for {devices.describe(mesh)}")
        referee, clock = Referee(env, own_states), Clock(seconds)
        with clock.hearing_ctrl_c():
            driver = Driver(game.env, own_states, key, workload, clock, ledger, on_step)
            driver.solve(schedule)
    if record and ledger.record is None:
        warn_unused("record", f"{name} kept no positions", stacklevel=3)
    best, simulations_run = ledger.best, ledger.simulations
    if jax.process_count() > 1:
        of_hosts = multihost_utils.process_allgather((best, simulations_run), tiled=True)
        best, simulations_run = take(of_hosts, np.arange(total))
        referee = Referee(env, states)
    result = result_of(best, simulations_run, is_final=True)
    referee.warn(result.solution)
    return result


def _schedule(
    env: Environment, method: Any, model: Any, heuristic: Any, is_timed: bool, leaves: int | None
) -> tuple[Schedule, methods.Resolved]:
    """What the driver runs, and what that was made of."""
    if heuristic is not None and model is not None:
        raise ValueError("give a model or a heuristic, not both")
    given = model if heuristic is None else as_network(heuristic)
    resolved = methods.resolve(method, env, given, is_timed=is_timed and not leaves)
    name, search, played = resolved
    if given is not None and played is None:
        argument = "model" if heuristic is None else "heuristic"
        warn_unused(argument, "the method takes no network, or already has its own", stacklevel=4)
    if isinstance(search, Algorithm):
        search = TreeSearch(algorithm=search, leaves=leaves)
    elif leaves is not None:
        warn_unused("leaves", f"{name} has no tree, or has its own options", stacklevel=4)
    schedule = as_schedule(search)
    if is_timed and isinstance(search, Solver) and (improver := search.improver(env)):
        schedule = ThenImproved(search, improver)
    plays_no_model = played is None or heuristic is not None
    if method is None and plays_no_model and environment.has_solutions(env):
        schedule = schedule.after_greedy_play()
    return schedule, resolved


def _targets(env: Environment, target: Any, count: int) -> Float[np.ndarray, " B"]:
    if target is None:
        return np.full(count, np.inf, np.float32)
    environment.require_solutions(env, "a target")
    if np.shape(target) not in ((), (count,)) or not np.isfinite(target).all():
        raise ValueError(f"target must be a finite score, or one for each of the {count} states")
    return np.broadcast_to(np.asarray(target, np.float32), count)


def _check(
    env: Environment,
    states: States,
    seconds: float | None,
    simulations: int | None,
    leaves: int | None,
) -> None:
    if environment.has_two_players(env):
        raise ValueError(f"{type(env).__name__} has two players: use play_match or run_search")
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(states)):
        raise ValueError("solve runs on the host: inside jit, use play_games or beam_search")
    if not batch_size(states):
        raise ValueError("there are no states to solve")
    memory.require_room_for_games(env, batch_size(states))
    for name, count, low in (("simulations", simulations, 0), ("leaves", leaves, 1)):
        if count is not None and not (isinstance(count, numbers.Integral) and count >= low):
            raise ValueError(f"{name} must be a whole number of at least {low}, not {count!r}")
    if simulations is not None and seconds is not None:
        raise ValueError("give seconds or simulations, not both")
    if seconds is not None and not 0 < seconds < math.inf:
        raise ValueError(f"seconds must be finite and above 0, not {seconds}")
