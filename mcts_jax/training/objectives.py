"""What a network learns from the games that were played: the targets, and their loss."""

import dataclasses
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from mcts_jax import environment
from mcts_jax.environment import Environment, States
from mcts_jax.recipes.recipe import Recipe
from mcts_jax.solvers.expert import Decision
from mcts_jax.training import losses


class PlayedGames(NamedTuple):
    """G whole games of at most T moves.

    Attributes:
        notes: [G T ...] what `Objective.note` kept of each move, by name.
        reward: [G T] for the player who moved.
        sign: [G T] −1 where the turn then passed, and otherwise 1.
        valid: [G T] whether the game had that move.
        last_states: [G ...] where the games ended.
    """

    notes: dict[str, Array]
    reward: Float[Array, "G T"]
    sign: Float[Array, "G T"]
    valid: Bool[Array, "G T"]
    last_states: States


class Objective:
    """Turns played games into targets, and targets into a loss. Subclass it to make your own.

    The replay holds each target by its name. If one is called "value", the network's values are
    scaled to its size.
    """

    def note(self, env: Environment, states: States, decision: Decision) -> dict[str, Array]:
        """What to keep of a move, until its game is over.

        Args:
            env: the game.
            states: [B ...] before the move.
            decision: the expert's.

        Returns:
            [B ...] arrays, by name.
        """
        raise NotImplementedError

    def targets(self, env: Environment, games: PlayedGames) -> dict[str, Array]:
        """What the network is to learn of each position.

        Args:
            env: the game.
            games: with their notes.

        Returns:
            [G T ...] arrays, by name. By default they are the notes.
        """
        return games.notes

    def losses(
        self,
        env: Environment,
        network: Any,
        states: States,
        targets: dict[str, Array],
        largest: dict[str, Float[Array, ""]],
    ) -> dict[str, Float[Array, " M"]]:
        """What a network's mistakes on a minibatch cost.

        Args:
            env: the game.
            network: the module that is being trained. It takes observations.
            states: [M ...] the positions.
            targets: [M ...] theirs, by name.
            largest: the greatest magnitude of each target in the replay.

        Returns:
            [M] the parts of the loss, by name. Their sum is minimised, and each is a metric.
        """
        raise NotImplementedError


@dataclasses.dataclass(frozen=True, kw_only=True)
class PolicyAndValue(Objective):
    """Cross-entropy of the policy, and the asymmetric squared error of the value (Seify 2020).

    Attributes:
        policy_target: the expert's "best" move, its "visits", or its "improved" policy. With None,
            no policy is learnt.
        value_target: the "return" of the rest of the game, or the expert's "best-q". With None, no
            value is learnt.
        value_weight: of the value loss. By default it is 16 / (largest target)².
        w_under: weight of a value that is below its target.
        w_over: weight of a value that is above its target.
    """

    policy_target: Literal["best", "visits", "improved"] | None = "improved"
    value_target: Literal["return", "best-q"] | None = "best-q"
    value_weight: float | None = None
    w_under: float = 1.0
    w_over: float = 1.0

    def note(self, env: Environment, states: States, decision: Decision) -> dict[str, Array]:
        if self.policy_target is None:
            return {"value": decision.value}
        policies = {
            "best": jax.nn.one_hot(decision.best_action, env.num_actions),
            "visits": decision.visits,
            "improved": decision.policy,
        }
        return {"policy": policies[self.policy_target].astype(jnp.float16), "value": decision.value}

    def targets(self, env: Environment, games: PlayedGames) -> dict[str, Array]:
        if self.value_target != "return":
            return games.notes
        no_value = jnp.zeros(len(games.valid), jnp.float32)
        returns = lambda_returns(games, jnp.zeros_like(games.reward), no_value, trace_decay=1.0)
        return games.notes | {"value": returns}

    def losses(
        self, env: Environment, network: Any, states: States, targets: dict, largest: dict
    ) -> dict[str, Array]:
        observe = environment.member(env, "observe", "training")
        logits, value, *_ = network(jax.vmap(observe)(states))
        policy_loss = value_loss = jnp.zeros_like(targets["value"])
        if self.policy_target is not None and logits is not None:
            target, playable = losses.spread_policy(env, states, targets["policy"])
            policy_loss = losses.policy_loss(target, playable, logits)
        if self.value_target is not None:
            weight = self.value_weight or losses.value_weight(largest["value"])
            errors = losses.value_loss(
                targets["value"], value.reshape(-1), self.w_under, self.w_over
            )
            value_loss = weight * errors
        return {"policy": policy_loss, "value": value_loss}


@dataclasses.dataclass(frozen=True, kw_only=True)
class LambdaReturns(PolicyAndValue):
    """The value learns a mix of the game's own rewards and the expert's highest Q at each move.

    Attributes:
        trace_decay: λ. With 1 the target is the return, and with 0 the highest Q.
        leftover_cost: what a return loses for each unit of the game's `leftover` at its end.
    """

    trace_decay: float = 0.9
    leftover_cost: float = 0.0

    def targets(self, env: Environment, games: PlayedGames) -> dict[str, Array]:
        last_value = jnp.zeros(len(games.valid), jnp.float32)
        if self.leftover_cost:
            leftover = jax.vmap(environment.member(env, "leftover", "leftover_cost"))
            last_value = -self.leftover_cost * leftover(games.last_states).astype(jnp.float32)
        returns = lambda_returns(games, games.notes["value"], last_value, self.trace_decay)
        return games.notes | {"value": returns}


def lambda_returns(
    games: PlayedGames,
    q_values: Float[Array, "G T"],
    last_value: Float[Array, " G"],
    trace_decay: float,
) -> Float[Array, "G T"]:
    """G = (1 − λ)·(r + V′) + λ·(r + G′), where `q_values` holds r + V′."""

    def step_back(ahead: tuple[Array, Array], step: tuple) -> tuple[tuple[Array, Array], Array]:
        (goes_on, later), (is_valid, reward, q, sign) = ahead, step
        mixed = (1 - trace_decay) * q + trace_decay * (reward + sign * later)
        target = jnp.where(is_valid, jnp.where(goes_on, mixed, reward + last_value), 0)
        return (is_valid, target), target

    end = (jnp.zeros(len(last_value), bool), last_value)
    steps = (games.valid.T, games.reward.T, q_values.T, games.sign.T)
    return jax.lax.scan(step_back, end, steps, reverse=True)[1].T


def objective_of(recipe: Recipe) -> Objective:
    """The recipe's own, or the one that its options describe."""
    if recipe.objective is not None:
        if not isinstance(recipe.objective, Objective):
            raise TypeError(f"objective must be an Objective, not {recipe.objective!r}")
        return recipe.objective
    method, loss = vars(recipe.method), recipe.loss
    options: dict[str, Any] = {
        "policy_target": method.get("policy_target", "best") if recipe.network.has_policy else None,
        "value_target": recipe.self_play.value_target if recipe.method.learns_value else None,
        "value_weight": loss.value_weight,
        "w_under": loss.w_under,
        "w_over": loss.w_over,
    }
    if "trace_decay" not in method or recipe._has_expert:
        return PolicyAndValue(**options)
    return LambdaReturns(
        trace_decay=method["trace_decay"], leftover_cost=method["leftover_cost"], **options
    )
