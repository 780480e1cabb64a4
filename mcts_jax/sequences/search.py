"""What the searches over whole games have in common."""

from typing import Any, ClassVar

import jax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from mcts_jax import environment
from mcts_jax._pytree import PyTree, count_loop, repeat, require_range, static
from mcts_jax.environment import Environment, States
from mcts_jax.search.rollout import Choose, step_through
from mcts_jax.search.solution import Solution

PLAYOUTS = 16


class SequenceSearch(PyTree):
    """A search of R states. What it has learnt is its `memory`: a pytree of [R ...] arrays."""

    name: ClassVar[str]

    playouts: int = static(default=PLAYOUTS)  # of each state at each iteration

    def __post_init__(self) -> None:
        require_range("playouts", self.playouts, 1)

    def iterations(self, env: Environment, simulations: int) -> int:
        """For as many playouts as a tree search has in a longest game, at `simulations` a move."""
        return max(simulations * env.max_steps // self.playouts, 1)

    def run(
        self,
        env: Environment,
        states: States,
        memory: Any,
        key: PRNGKeyArray,
        first: Int[Array, ""],
        end: Int[Array, ""],
        planned: Float[Array, ""],
    ) -> Any:
        """The iterations from `first` up to `end`."""

        def iterate(number: Array, memory: Any) -> Any:
            done = first + number
            return self.iterate(env, states, memory, jax.random.fold_in(key, done), done, planned)

        return count_loop(end - first, iterate, memory, like=(states, key))

    def start(self, env: Environment, known: Solution) -> Any:
        """The memory before the first iteration. `known` may have solutions to build on."""
        raise NotImplementedError

    def iterate(
        self,
        env: Environment,
        states: States,
        memory: Any,
        key: PRNGKeyArray,
        done: Int[Array, ""],
        planned: Float[Array, ""],
    ) -> Any:
        """The next memory, when `done` iterations of about `planned` have passed."""
        raise NotImplementedError

    def best(self, memory: Any) -> Solution:
        raise NotImplementedError

    def _play(
        self, env: Environment, states: States, choose: Choose, memory: Any = None
    ) -> Solution:
        """M = R · `playouts` games, with those of a state in a row."""
        start = repeat((states, environment.legal_masks(env, states)), self.playouts)
        playout = step_through(env, *start, choose, env.max_steps, memory=memory)
        return Solution(playout.padded_actions, playout.length, playout.rewards.sum(1))
