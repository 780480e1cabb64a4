"""What the searches over whole games have in common."""

import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from mcts_jax._base.arrays import bytes_of
from mcts_jax._base.pytree import ceil_div, repeat, require_range, static
from mcts_jax.environment import Environment, batched, require_solutions
from mcts_jax.environment.instance import bytes_of_state, repeat_states
from mcts_jax.search.moves.rollout import Choose, step_through
from mcts_jax.search.moves.solution import Solution
from mcts_jax.solvers.protocol import Effort, Progress, Size, Solver, Task, Workload, even_split

PLAYOUTS = 16
_MOST_PLAYOUTS = 256
_ACTIONS_A_LANE = 32  # a playout of more actions takes the time of several lanes
_WORKING_COPIES = 4
_MOST_ITERATIONS = 2**31 - 1


class _Iterating(NamedTuple):
    memory: Any
    key: PRNGKeyArray
    done: Int[Array, ""]


class SequenceSearch(Solver):
    """A search of R states, whose every step is one iteration. Its work is the games that it plays.

    What it has learnt is its `memory`: a pytree of [R ...] arrays.

    Attributes:
        playouts: games of each state that an iteration plays side by side. With a budget of
            seconds the default follows from the game and the device, and otherwise it is 16.
    """

    playouts: int | None = static(default=None)
    _iterations: int | None = None  # if they are fixed

    _USUAL_PLAYOUTS: ClassVar[int] = PLAYOUTS  # with a budget of seconds

    def __post_init__(self) -> None:
        require_range("playouts", self.playouts, 1)

    @property
    def _playouts(self) -> int:
        return self.playouts or PLAYOUTS

    def size_for(self, env: Environment, workload: Workload) -> Size:
        require_solutions(env, self.name)
        if self.playouts is None and workload.simulations is None:
            return self.replace(playouts=self._fitting_playouts(env, workload)).size_for(
                env, workload
            )
        memory = jax.eval_shape(lambda: self._start(env, Solution.none(1, env.max_steps)))
        position, instance = bytes_of_state(env)
        needed = _WORKING_COPIES * (bytes_of(memory) + instance + self._playouts * position)
        most = min(workload.lanes // self._playouts, workload.memory / 2 / needed)
        batch = even_split(ceil_div(workload.num_states, workload.devices), most)
        if workload.simulations is None:
            return Size(self, batch)
        # As many playouts as a tree search has in a longest game.
        iterations = max(workload.simulations * env.max_steps // self._playouts, 1)
        return Size(self.replace(_iterations=min(iterations, _MOST_ITERATIONS)), batch)

    def init(self, env: Environment, task: Task, key: PRNGKeyArray) -> _Iterating:
        return _Iterating(self._start(env, task.known), key, jnp.int32(0))

    def step(
        self, env: Environment, task: Task, state: _Iterating, effort: Effort
    ) -> tuple[_Iterating, Progress]:
        memory, key, done = state
        work = self._playouts * len(task.steps_left)
        planned = jnp.minimum(done + jnp.maximum(effort.remaining / work, 1), _MOST_ITERATIONS)
        is_done = effort.remaining <= work
        if self._iterations is not None:
            planned = jnp.float32(self._iterations)
            is_done |= done + 1 >= self._iterations
        memory = self._iterate(env, task, memory, jax.random.fold_in(key, done), done, planned)
        progress = Progress(self._playouts, is_done=is_done, share_done=done / planned)
        return _Iterating(memory, key, done + 1), progress

    def _fitting_playouts(self, env: Environment, workload: Workload) -> int:
        """An iteration goes on from one of its games, so more pay only while they cost little."""
        lanes_a_state = workload.lanes / ceil_div(workload.num_states, workload.devices)
        wanted = max(lanes_a_state / 16, self._USUAL_PLAYOUTS)
        affordable = workload.lanes * _ACTIONS_A_LANE / env.num_actions
        return 2 ** int(math.log2(max(min(wanted, affordable, _MOST_PLAYOUTS), 2)))

    def _start(self, env: Environment, known: Solution) -> Any:
        """The memory before the first iteration. `known` may have solutions to build on."""
        raise NotImplementedError

    def _iterate(
        self,
        env: Environment,
        task: Task,
        memory: Any,
        key: PRNGKeyArray,
        done: Int[Array, ""],
        planned: Float[Array, ""],
    ) -> Any:
        """The next memory, when `done` iterations of about `planned` have passed."""
        raise NotImplementedError

    def _play(self, env: Environment, task: Task, choose: Choose, memory: Any = None) -> Solution:
        """M = R · `playouts` games, with those of a state in a row."""
        states = repeat_states(env, task.states, self._playouts)
        legal = repeat(batched.legal_masks(env, task.states), self._playouts)
        steps_left = repeat(task.steps_left, self._playouts)
        playout = step_through(
            env, states, legal, choose, None, env.max_steps, steps_left, memory=memory
        )
        return Solution(playout.padded_actions, playout.length, playout.rewards.sum(1))
