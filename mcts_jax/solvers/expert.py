"""The protocol of whatever plays a training run's games, a move at a time."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from mcts_jax import play
from mcts_jax.environment import Environment


class Decision(NamedTuple):
    """What an expert says of one move in each of B games.

    Attributes:
        action: [B] the move that it plays.
        best_action: [B] the move that it prefers. It plays another only to explore.
        policy: [B A] the policy that its search recommends.
        visits: [B A] the share of its search that each move had.
        value: [B] the highest Q that it found, for the player to move.
    """

    action: Int[Array, " B"]
    best_action: Int[Array, " B"]
    policy: Float[Array, "B A"]
    visits: Float[Array, "B A"]
    value: Float[Array, " B"]

    @classmethod
    def certain(cls, env: Environment, action: Array, value: Array) -> "Decision":
        policy = jax.nn.one_hot(action, env.num_actions, dtype=jnp.float32)
        return cls(action, action, policy, policy, value)


class Act(NamedTuple):
    carry: Any
    games: play.Games  # with any better solution that the expert has found
    decision: Decision
    is_decided: Bool[Array, ""]  # if not, the decision means nothing, and it is asked again
    work: Float[Array, ""]


class Expert:
    """It takes no part in collectives, so devices never wait for each other's moves."""

    restarts_together: ClassVar[bool] = False  # whether new games must wait until all have ended

    def init(self, env: Environment, games: play.Games) -> Any:
        """What it carries from one call of `act` to the next."""
        return None

    def reset(self, carry: Any, where: Bool[Array, " B"]) -> Any:
        """Forgets the games that are being replaced by new ones."""
        return carry

    def act(
        self, env: Environment, carry: Any, games: play.Games, key: PRNGKeyArray, work: Array
    ) -> Act:
        """Thinks about the next move, for about so much `work`. `key` is that of the move."""
        raise NotImplementedError
