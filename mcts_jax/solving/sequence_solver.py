"""Runs NRPA or annealing on a batch, some iterations at a time, on this host's devices."""

import functools
import math
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray

from mcts_jax import _devices as devices
from mcts_jax import environment
from mcts_jax._arrays import bytes_of
from mcts_jax._devices import REPLICATED, SHARDED
from mcts_jax._pytree import cycled
from mcts_jax.environment import Environment, States
from mcts_jax.search.solution import Solution
from mcts_jax.sequences.search import SequenceSearch
from mcts_jax.solving import budget
from mcts_jax.solving.batches import Batch, Result, Solved, Solver
from mcts_jax.solving.budget import Budget, Clock

_SECONDS_A_CALL = 0.2  # between calls the host shows progress and hears Ctrl-C
_WORKING_COPIES = 4
_MOST_ITERATIONS = 2**31 - 1


def make(env: Environment, search: SequenceSearch, limit: Budget, states: States) -> Solver:
    environment.require_solutions(env, search.name)
    mesh, count = devices.local_mesh(), environment.batch_size(states)
    one = jax.eval_shape(lambda: search.start(env, Solution.none(1, env.max_steps)))
    needed = _WORKING_COPIES * (bytes_of(one) + search.playouts * bytes_of(states) / count)
    most = min(budget.lanes() // search.playouts, budget.device_memory() / 2 // needed)
    size = mesh.size * budget.even_split(math.ceil(count / mesh.size), max(int(most), 1))
    (start, advance), placed = _jitted(env, mesh), devices.place(search, REPLICATED, mesh)
    nothing = jax.device_get(Solution.none(size, env.max_steps))

    def solve(batch: Batch, clock: Clock) -> Result:
        states, known = devices.place((batch.states, batch.known or nothing), SHARDED, mesh)
        memory, key = start(placed, known), devices.place(batch.key, REPLICATED, mesh)
        fixed = None if limit.simulations is None else search.iterations(env, limit.simulations)
        done, more, planned = 0, 1, fixed or math.inf
        while more > 0:
            began, span = clock.elapsed, np.array([done, done + more], np.int32)
            memory, best = advance(placed, states, memory, key, span, np.float32(planned))
            best, done = jax.device_get(best), done + more
            rate, left = more / (clock.elapsed - began), clock.left_until(batch.deadline)
            planned = fixed or min(done + rate * left, _MOST_ITERATIONS)
            # The first rates are rough, so the calls grow from one iteration.
            more = (
                0 if left <= 0 else int(min(planned - done, 4 * done, rate * _SECONDS_A_CALL + 1))
            )
            batch.report(done / max(planned, done))
        return Solved(best, np.full(size, done * search.playouts)), {}

    solve(Batch.for_trial(cycled(states, size)), Clock(None))  # all is now compiled and warm
    return Solver(size, solve, gains_by_copies=limit.simulations is None)


@functools.lru_cache(maxsize=16)
def _jitted(env: Environment, mesh: Mesh) -> tuple[Any, Any]:
    """Kept, so that a second call of `solve` compiles nothing."""

    def advance(
        search: SequenceSearch,
        states: States,
        memory: Any,
        key: PRNGKeyArray,
        span: Array,
        planned: Array,
    ) -> tuple[Any, Solution]:
        memory = search.run(env, states, memory, devices.device_key(key), span[0], span[1], planned)
        return memory, search.best(memory)

    jit = functools.partial(devices.sharded_jit, outputs=SHARDED, mesh=mesh)
    return (
        jit(lambda search, known: search.start(env, known), (REPLICATED, SHARDED)),
        jit(advance, (REPLICATED, SHARDED, SHARDED, *[REPLICATED] * 3), donate_argnums=2),
    )
