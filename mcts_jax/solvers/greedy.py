"""Greedy play as a solver: the first answer of the default search, and its floor."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray

from mcts_jax._base.argmax import argmax
from mcts_jax._base.pytree import ceil_div, select
from mcts_jax.environment import Environment, States, batched, max_legal_actions, require_solutions
from mcts_jax.environment.instance import bytes_of_state, with_instance, without_instance
from mcts_jax.search.moves.network import Network, as_pytree, require_value
from mcts_jax.search.moves.solution import Solution
from mcts_jax.search.moves.successors import list_actions, try_actions
from mcts_jax.search.trees.tree import NO_ACTION
from mcts_jax.solvers.protocol import Effort, Progress, Size, Solver, Task, Workload, even_split


class _Greedy(NamedTuple):
    positions: States
    played: Solution
    is_over: Bool[Array, " B"]


class GreedySolver(Solver):
    """Plays the move of highest reward plus value, and of equals the first.

    Its work is the moves that it tries. Out of time, it plays the first legal move untried.
    """

    network: Network | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "network", as_pytree(self.network))

    @property
    def name(self) -> str:
        return "greedy"

    @property
    def is_random(self) -> bool:
        return False

    def with_model(self, model: Any) -> Self:
        require_value(model, self.name)
        return super().with_model(model)

    def size_for(self, env: Environment, workload: Workload) -> Size:
        require_solutions(env, "greedy play")
        most = min(workload.lanes / 4, workload.memory / 8 / sum(bytes_of_state(env)))
        return Size(self, even_split(ceil_div(workload.num_states, workload.devices), most))

    def init(self, env: Environment, task: Task, key: PRNGKeyArray) -> _Greedy:
        none = Solution.none(*task.known.actions.shape)
        no_moves = none._replace(score=jnp.zeros_like(none.score))
        return _Greedy(without_instance(env, task.states), no_moves, task.steps_left == 0)

    def step(
        self, env: Environment, task: Task, state: _Greedy, effort: Effort
    ) -> tuple[_Greedy, Progress]:
        states, played = with_instance(state.positions, task.states), state.played
        legal = batched.legal_masks(env, states)
        is_live = ~state.is_over & legal.any(-1)
        actions = list_actions(legal & is_live[:, None], max_legal_actions(env))
        is_first = jnp.arange(actions.shape[1])[None] == 0
        actions = jnp.where(is_first | (effort.remaining > 0), actions, NO_ACTION)
        moves = try_actions(env, self.network, states, actions, identify=lambda _: ())
        action = moves.action_at(argmax(moves.within(task.steps_left - played.length).q, axis=1))

        after, reward, _ = batched.step_if_any(env, states, action, is_live)
        longer = played.then(Solution(action[:, None], jnp.ones_like(action), reward))
        played = select(is_live, longer, played)
        is_over = ~is_live | (played.length >= task.steps_left)
        return _Greedy(without_instance(env, after), played, is_over), Progress(
            simulations=is_live.astype(jnp.int32),
            work=(actions != NO_ACTION).sum(dtype=jnp.float32),
            is_done=is_over.all(),
            share_done=played.length.max() / env.max_steps,
        )

    def best(self, state: _Greedy) -> Solution:
        return state.played._replace(score=jnp.where(state.is_over, state.played.score, -jnp.inf))
