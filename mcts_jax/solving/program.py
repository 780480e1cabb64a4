"""A sized solver, compiled for this host's devices, and a meter of how fast it works."""

import functools
import math
from collections.abc import Hashable
from concurrent.futures import Executor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from mcts_jax import play
from mcts_jax._base import devices
from mcts_jax._base.devices import AXIS, REPLICATED
from mcts_jax._base.pytree import cycled, select, signature, take
from mcts_jax.environment import Environment, States, batched
from mcts_jax.environment.traced import TracedGame
from mcts_jax.search.moves.solution import Solution, after_moves, none_on_host
from mcts_jax.solvers.protocol import (
    UNLIMITED,
    Effort,
    Size,
    Tally,
    Task,
    best_within_horizon,
    run_steps,
    task_of,
)
from mcts_jax.solvers.record import SearchRecord

_TEAMS = "teams"
_BY_TEAM = jax.P(_TEAMS)
_BY_DEVICE = jax.P((_TEAMS, AXIS))
_loaded = set[int]()  # the hashes of the programs that have run
_LONGEST_CALL, _SHORTEST_CALL = 0.5, 0.004  # seconds; between calls the host hears Ctrl-C
_CALLS_TO_THE_END = 8  # a call takes at most this share of the time that is left
_GROWTH = 4  # of a call's work, since the first rates are rough
_OPENING = 0.1  # of a batch's time


class Batch(NamedTuple):
    """What all devices solve together, a state in each of M lanes."""

    states: States
    known: Solution
    opening: Int[Array, " M"]  # how many moves of `known` are played first
    expected_steps: Int[Array, " M"]  # of a whole game, or 0
    is_wanted: Bool[Array, " M"]  # the other lanes only fill the batch
    is_imagined: Bool[Array, " M"]  # whether a game of chance gets other dice than its own


class _Run(NamedTuple):
    """One device's search. Outside the programs, it has a leading axis of devices."""

    task: Task
    opening: Solution
    state: Any
    is_done: Bool[Array, ""]


class Program:
    def __init__(
        self, env: Environment, size: Size, states: States, key: PRNGKeyArray, compiler: Executor
    ) -> None:
        local = devices.local_mesh().devices
        self._mesh = Mesh(local.reshape(-1, size.team), (_TEAMS, AXIS))
        self.env, self.size, self.lanes = env, size, size.batch * len(self._mesh.devices)
        self.meter = Meter()
        # Networks are slow to flatten, so that is done once and not at every step.
        constants, structure = jax.tree.flatten((TracedGame.of(env), size.solver, key))
        self._constants = devices.place(constants, REPLICATED, self._mesh)
        start, advance = _jitted(structure, self._mesh)

        zeros: Any = np.zeros(self.lanes, np.int32)
        none = none_on_host(self.lanes, env.max_steps)
        batch = Batch(cycled(states, self.lanes), none, zeros, zeros, zeros == 0, zeros > 0)
        self._example = batch
        self._kind = hash((structure, self._mesh, signature((constants, batch))))
        arguments = (self._constants, self._placed(batch), np.zeros(2, np.int32))
        options = _cpu_options(self._mesh) if devices.are_cpus(self._mesh) else None
        start = start.lower(*arguments)
        self._compiling = [compiler.submit(start.compile, options)]
        run = jax.tree.map(self._as_compiled, start.out_info)
        advance = advance.lower(run, self._constants, np.zeros(3, np.float32))
        self._compiling.append(compiler.submit(advance.compile, options))

    def require_compiled(self) -> None:
        """Waits for the compiler, and raises any error of its."""
        self._start, self._advance = (future.result() for future in self._compiling)

    def load(self) -> None:
        """Takes one step, since a device loads a program's kernels when it first runs them."""
        if self._kind not in _loaded:
            run, least_effort = self.start(self._example, 0, 0), np.array([1, 1, 0], np.float32)
            jax.block_until_ready(self._advance(run, self._constants, least_effort))
            _loaded.add(self._kind)

    def start(self, batch: Batch, first_state: int, play_number: int) -> _Run:
        """The two numbers decide its random numbers."""
        numbers = np.array([first_state, play_number], np.int32)
        return jax.block_until_ready(self._start(self._constants, self._placed(batch), numbers))

    def advance(self, run: _Run, effort: Effort) -> tuple[_Run, Solution, Tally]:
        """It uses up `run`. The solutions are by lane, and the tallies by team."""
        run, *found = self._advance(run, self._constants, np.array(effort))
        best, tally = take(jax.device_get(found), slice(None, None, self.size.team))
        return run, jax.tree.map(np.concatenate, best), tally

    def record(self, run: _Run, lane: int) -> SearchRecord | None:
        team, own_lane = divmod(lane, self.size.batch)

        def fetch(array: Array) -> np.ndarray:
            return np.asarray(array)[team * self.size.team]

        return self.size.solver.record(self.env, run.state, fetch, own_lane)

    def _as_compiled(self, output: Any) -> jax.ShapeDtypeStruct:
        """XLA replicates an empty array, whatever layout was asked for."""
        layout = NamedSharding(self._mesh, _BY_DEVICE if all(output.shape) else REPLICATED)
        return jax.ShapeDtypeStruct(output.shape, output.dtype, sharding=layout)

    def _placed(self, batch: Batch) -> Batch:
        return devices.place(batch, _BY_TEAM, self._mesh)


def _cpu_options(mesh: Mesh) -> dict[str, str]:
    # This pass splits each reduction of over 32 numbers in two, of which the first is slow.
    passes = ["tree_reduction_rewriter"]
    if mesh.size >= devices.cores():  # then no core is free to take a part of a kernel
        passes.append("cpu-parallel-task-assigner")
    return {"xla_disable_hlo_passes": ",".join(passes)}


@functools.lru_cache(maxsize=32)
def _jitted(structure: Hashable, mesh: Mesh) -> tuple[Any, Any]:
    """Kept, so that a second call of `solve` compiles nothing."""

    def start(constants: list[Any], batch: Batch, numbers: Int[Array, " 2"]) -> _Run:
        game, solver, key = jax.tree.unflatten(structure, constants)
        env, (first_state, play_number) = game.env, numbers
        key = jax.random.fold_in(key, first_state)
        key = jnp.where(play_number > 0, jax.random.fold_in(key, play_number), key)
        key = jax.random.fold_in(key, jax.lax.axis_index(_TEAMS))

        imagined = batched.reseed_all(env, batch.states, jax.random.fold_in(key, 1))
        games = play.new_games(env, select(batch.is_imagined, imagined, batch.states))
        games = play.follow(env, games, batch.known._replace(length=batch.opening))
        games = games.replace(finished=games.finished | ~batch.is_wanted)
        rest = after_moves(batch.known, batch.opening)
        task = task_of(env, games, rest._replace(score=rest.score - games.played.score))
        task = task._replace(
            expected_steps=jnp.maximum(batch.expected_steps - batch.opening, 0).max()
        )
        return _stacked(_Run(task, games.played, solver.init(env, task, key), jnp.bool(False)))

    def advance(runs: _Run, constants: list[Any], effort: Array) -> tuple[_Run, Solution, Tally]:
        game, solver, _ = jax.tree.unflatten(structure, constants)
        run = take(runs, 0)
        state, tally = run_steps(
            solver, game.env, run.task, run.state, Effort(*effort), run.is_done
        )
        best = run.opening.then(best_within_horizon(solver, run.task, state))
        return _stacked((run._replace(state=state, is_done=tally.is_done), best, tally))

    jit = functools.partial(devices.sharded_jit, outputs=_BY_DEVICE, mesh=mesh)
    return (
        jit(start, (REPLICATED, _BY_TEAM, REPLICATED)),
        jit(advance, (_BY_DEVICE, REPLICATED, REPLICATED), donate_argnums=0),
    )


def _stacked(arrays: Any) -> Any:
    """With an axis of devices. A solver's state may hold plain numbers."""
    return take(jax.tree.map(jnp.asarray, arrays), None)


class Meter:
    """A call takes `level_seconds` for each of its levels, and its work goes at some `rate`."""

    def __init__(self, rate: float = 0.0) -> None:
        self.opening_rate = rate  # late in a game it may be far higher
        self.level_seconds = math.inf
        self.restart(math.inf)

    @property
    def rate(self) -> float:
        return self._work / self._seconds if self._seconds else 0.0

    @property
    def overhead(self) -> float:
        return self.level_seconds * self.rate if self.level_seconds < math.inf else 0.0

    def restart(self, seconds: float) -> None:
        """For a batch that has so many seconds."""
        self._seconds = _call_seconds(seconds) if self.opening_rate else 0.0
        self._work = self.opening_rate * self._seconds
        self._opening_left = _OPENING * seconds
        self._last_work = 0.0
        self._is_first_call, self._is_provisional = True, False

    def effort(self, seconds_left: float, work_left: float = UNLIMITED) -> Effort:
        now = min(_GROWTH * self._last_work, self.rate * _call_seconds(seconds_left))
        remaining = work_left if seconds_left == math.inf else self.rate * seconds_left
        return Effort(*np.array([max(now, 1), max(remaining, 0), self.overhead], np.float32))

    def learn(self, work: float, levels: int, seconds: float, seconds_left: float) -> None:
        """Takes in one call. Those of the last moments count most.

        A batch's first call does little work, and waits for its fresh memory, which can take
        longer than many later calls. It therefore counts only while nothing else is known.
        """
        if levels:
            self.level_seconds = min(self.level_seconds, seconds / levels)
        working = max(seconds - levels * self.level_seconds, seconds / 4) if levels else seconds
        if not self.rate or self._is_provisional:
            self._work, self._seconds = work, working
            self._is_provisional = self._is_first_call
        elif not self._is_first_call:
            kept = math.exp(-seconds / _call_seconds(seconds_left))
            self._work = kept * self._work + work
            self._seconds = kept * self._seconds + working
        self._is_first_call = False
        self._last_work = work + levels * self.overhead
        if self._opening_left > 0:
            self._opening_left -= 0 if self._is_provisional else seconds
            self.opening_rate = self.rate


def _call_seconds(seconds_left: float) -> float:
    return min(max(seconds_left / _CALLS_TO_THE_END, _SHORTEST_CALL), _LONGEST_CALL)
