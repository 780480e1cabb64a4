"""A game whose actions are continuous, or too many to list, as one with a few at each node."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from mcts_jax._base.pytree import require_range, take
from mcts_jax.environment import State, States
from mcts_jax.environment.instance import batch_size
from mcts_jax.environment.traced import TracedGame
from mcts_jax.search.moves.network import Network, ObservingNetwork, as_pytree
from mcts_jax.search.moves.solution import Solution

_OF_A_POSITION = ("is_goal", "is_infeasible", "leftover", "player", "last_discount", "end_score")


class SampledState(NamedTuple):
    position: State  # the game's own state
    actions: Any  # [K ...] those that were drawn there
    key: PRNGKeyArray  # decides those of all later positions


@dataclasses.dataclass(frozen=True)
class SampledGame:
    """Searches K actions that are drawn at each node, as Sampled MuZero does (Hubert et al. 2021).

    Its action k plays `state.actions[k]`, and `state.position` is the game's own state. A search's
    `policy` is the improved policy on those actions. So a policy π learns from the loss
    −Σ policy[k] · log π(actions[k]).

    Attributes:
        game: has `max_steps`, `init`, and a `step` that takes any pytree as its action. It ends at
            its horizon, or where it `is_over`. It may have goals, two players and `reseed`.
        sample: `(position, key)` draws one action. If it has weights, make it a
            `jax.tree_util.Partial` of them, so that new ones compile nothing.
        num_actions: K.
    """

    game: Any
    sample: Callable[[State, PRNGKeyArray], Any]
    num_actions: int = 16

    __hash__ = None  # type: ignore[assignment]  # so that its arrays are traced

    def __post_init__(self) -> None:
        require_range("num_actions", self.num_actions, 1)
        game = self.game if isinstance(self.game, TracedGame) else TracedGame.of(self.game)
        vars(self).update(game=game, sample=as_pytree(self.sample))

    def states_of(self, positions: States, key: PRNGKeyArray) -> SampledState:
        """Draws the actions of B roots.

        Args:
            positions: [B ...] the game's own states.
            key: one key for all of them.

        Returns:
            [B ...] the states to search from.
        """
        return jax.vmap(self._with_actions)(positions, jax.random.split(key, batch_size(positions)))

    def actions_of(self, states: SampledState, solution: Solution) -> Any:
        """The game's own actions in B solutions.

        Args:
            states: [B ...] where they start.
            solution: what a search has found from there.

        Returns:
            [B T ...] the actions. Those past a solution's length mean nothing.
        """

        def play(state: SampledState, number: Int[Array, ""]) -> tuple[SampledState, Any]:
            return self.step(state, jnp.maximum(number, 0))[0], take(state.actions, number)

        return jax.vmap(lambda *game: jax.lax.scan(play, *game)[1])(states, solution.actions)

    def network(
        self,
        value: Callable[[State], Float[Array, ""]],
        log_ratio: Callable[[State, Any], Float[Array, ""]] | None = None,
    ) -> Network:
        """For an algorithm: priors that correct for the sampling, and a value.

        An action that π favours is already drawn more often, so its prior must not favour it
        again. The priors are in proportion to π / β, where β is the policy that `sample` draws by.

        Args:
            value: the rewards still to come from one position.
            log_ratio: `(position, action)` gives log π − log β. Without it π is β, and all the
                actions have the same prior.

        Returns:
            The network.
        """
        parts = map(as_pytree, (value, log_ratio))
        return ObservingNetwork(network=jax.tree_util.Partial(_judge, *parts), view=_whole_state)

    @property
    def max_steps(self) -> int:
        return self.game.env.max_steps

    def init(self, key: PRNGKeyArray) -> SampledState:
        deal_key, key = jax.random.split(key)
        return self._with_actions(self.game.env.init(deal_key), key)

    def legal_actions(self, state: SampledState) -> Bool[Array, " K"]:
        is_over = getattr(self.game.env, "is_over", None)
        return jnp.full(self.num_actions, ~is_over(state.position) if is_over else True)

    def step(self, state: SampledState, number: Int[Array, ""]) -> tuple[SampledState, Array]:
        position, reward = self.game.env.step(state.position, take(state.actions, number))
        return self._with_actions(position, jax.random.fold_in(state.key, number)), reward

    def __getattr__(self, name: str) -> Any:
        """The game's other members. Without chance of its own, the draws are no dice to hide."""
        if name == "reseed":
            reseed = getattr(self.game.env, name, None)
            return reseed and (lambda x, key: x._replace(position=reseed(x.position, key)))
        if name not in _OF_A_POSITION:
            raise AttributeError(name)
        member = getattr(self.game.env, name)
        return member and (lambda state: member(state.position))

    def _with_actions(self, position: State, key: PRNGKeyArray) -> SampledState:
        key, draw_key = jax.random.split(key)
        keys = jax.random.split(draw_key, self.num_actions)
        return SampledState(position, jax.vmap(lambda x: self.sample(position, x))(keys), key)


class _WholeState:
    def observe(self, state: SampledState) -> tuple[State, Any]:
        return state.position, state.actions


def _whole_state(env: Any) -> Any:
    return _WholeState()


def _judge(value: Any, log_ratio: Any, seen: tuple[States, Any]) -> tuple[Any, Float[Array, " M"]]:
    logits = None if log_ratio is None else jax.vmap(jax.vmap(log_ratio, (None, 0)))(*seen)
    return logits, jax.vmap(value)(seen[0])
