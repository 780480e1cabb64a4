"""What a network learns from the games that were played: the targets, and their loss."""

import dataclasses
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from mcts_jax import environment
from mcts_jax._base.pytree import select
from mcts_jax.config.options import TrainingConfig
from mcts_jax.environment import Environment, States, batched
from mcts_jax.environment.instance import with_instance
from mcts_jax.solvers.expert import Decision
from mcts_jax.training import losses, methods
from mcts_jax.training.losses import lambda_returns


class PlayedGames(NamedTuple):
    """G whole games of at most T moves.

    Attributes:
        notes: [G T ...] what `Objective.note` kept of each move, by name.
        reward: [G T] each move's reward, for the player who moved.
        sign: [G T] −1 where the turn then passed, and otherwise 1.
        valid: [G T] whether the game had that move.
        last_states: [G ...] where the games ended.
        positions: [G T ...] the state before each move, with None for the arrays that no move
            changes.
    """

    notes: dict[str, Array]
    reward: Float[Array, "G T"]
    sign: Float[Array, "G T"]
    valid: Bool[Array, "G T"]
    last_states: States
    positions: States


class Objective:
    """Turns played games into targets, and targets into a loss. Subclass it to make your own.

    The replay holds each target by its name. If one is called "value", the network's values are
    scaled to its size. In the rewards, and in a note of that name, a failure has a finite cost.
    """

    def note(self, env: Environment, states: States, decision: Decision) -> dict[str, Array]:
        """What to keep of a move, until its game is over.

        Args:
            env: the game.
            states: [B ...] the positions before the move.
            decision: the expert's.

        Returns:
            [B ...] arrays, by name.
        """
        raise NotImplementedError

    def targets(self, env: Environment, games: PlayedGames) -> dict[str, Array]:
        """What the network is to learn of each position.

        Args:
            env: the game.
            games: the played games, with their notes.

        Returns:
            [G T ...] arrays, by name. By default they are the notes.
        """
        return games.notes

    def augmented(
        self, env: Environment, states: States, targets: dict[str, Array], key: PRNGKeyArray
    ) -> tuple[States, dict[str, Array]]:
        """Varies a minibatch before it is learnt from.

        Args:
            env: the game.
            states: [M ...] the positions.
            targets: [M ...] theirs, by name.
            key: one key for all of them.

        Returns:
            Other states and their targets. By default they are the same.
        """
        return states, targets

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
        value_weight: the weight of the value loss. By default it is 16 / (largest target)², and
            with two players 0.5 / (largest target)².
        w_under: weight of a value that is below its target.
        w_over: weight of a value that is above its target.
        auxiliary_weight: the weight of the loss of the game's auxiliary targets, which a network
            gives as its third output.
        relative_errors: whether the value's errors count relative to those that it made in recent
            play. Its loss then pulls as hard when they have become small, and has a weight of 1 by
            default.
        symmetries: whether to learn from the game's `random_symmetry` of each position.
    """

    policy_target: Literal["best", "visits", "improved"] | None = "improved"
    value_target: Literal["return", "best-q"] | None = "best-q"
    value_weight: float | None = None
    w_under: float = 1.0
    w_over: float = 1.0
    auxiliary_weight: float = 0.0
    relative_errors: bool = False
    symmetries: bool = False

    def note(self, env: Environment, states: States, decision: Decision) -> dict[str, Array]:
        notes = {"value": decision.value}
        if self.policy_target is not None:
            policies = {
                "best": jax.nn.one_hot(decision.best_action, env.num_actions),
                "visits": decision.visits,
                "improved": decision.policy,
            }
            notes["policy"] = policies[self.policy_target].astype(jnp.float16)
        if self.auxiliary_weight and environment.optional(env).auxiliary_targets:
            notes["action"] = decision.action
        return notes

    def targets(self, env: Environment, games: PlayedGames) -> dict[str, Array]:
        targets = games.notes | {"value": self._value_targets(env, games)}
        if self.relative_errors:
            targets["usual_error"] = _usual_error(games, targets["value"])
        if "action" in targets and self.auxiliary_weight:
            moves = (games.positions, targets.pop("action"), games.valid)
            targets["auxiliary"] = targets_of(env, *moves, games.last_states)
        return targets

    def _value_targets(self, env: Environment, games: PlayedGames) -> Float[Array, "G T"]:
        if self.value_target != "return":
            return games.notes["value"]
        no_value = jnp.zeros(len(games.valid), jnp.float32)
        return returns_of(games, jnp.zeros_like(games.reward), no_value, trace_decay=1.0)

    def augmented(
        self, env: Environment, states: States, targets: dict, key: PRNGKeyArray
    ) -> tuple[States, dict[str, Array]]:
        random_symmetry = environment.optional(env).random_symmetry
        if not self.symmetries or random_symmetry is None:
            return states, targets
        images, sources = jax.vmap(random_symmetry)(
            states, jax.random.split(key, len(targets["value"]))
        )
        by_action = {
            name: jax.vmap(lambda x, source: x[source])(x, sources)
            for name, x in targets.items()
            if name == "policy" or (x.ndim > 2 and x.shape[1] == env.num_actions)
        }
        if "policy" in by_action:
            by_action["policy"] = losses.on_legal_actions(env, images, by_action["policy"])
        return images, targets | by_action

    def losses(
        self, env: Environment, network: Any, states: States, targets: dict, largest: dict
    ) -> dict[str, Array]:
        observations = jax.vmap(environment.member(env, "observe", "training"))(states)
        logits, value, *others = getattr(network, "with_auxiliary", network)(observations)
        parts = dict.fromkeys(("policy", "value"), jnp.zeros_like(targets["value"]))
        if self.policy_target is not None and logits is not None:
            parts["policy"] = losses.policy_loss(env, states, logits, targets["policy"])
        if self.value_target is not None:
            parts["value"] = self._value_loss(env, targets, value, largest["value"])
        if "auxiliary" in targets and others and others[0] is not None:
            errors = losses.auxiliary_loss(targets["auxiliary"], others[0])
            parts["auxiliary"] = self.auxiliary_weight * errors
        return parts

    def _value_loss(
        self, env: Environment, targets: dict, value: Array, largest: Array
    ) -> Float[Array, " M"]:
        errors = losses.value_loss(
            value.reshape(-1), targets["value"], w_under=self.w_under, w_over=self.w_over
        )
        if self.relative_errors:
            # A minibatch's own errors would not do: a rare prize would be discounted when it came.
            usual = jnp.square(targets["usual_error"]).mean()
            return (self.value_weight or 1.0) * losses.relative(errors, usual, largest)
        default = losses.value_weight(largest, environment.has_two_players(env))
        return (self.value_weight or default) * errors


@dataclasses.dataclass(frozen=True, kw_only=True)
class LambdaReturns(PolicyAndValue):
    """The value learns a mix of the game's own rewards and the expert's highest Q at each move.

    Attributes:
        trace_decay: λ. With 1 the target is the return, and with 0 the highest Q.
        leftover_cost: what a return loses for each unit of the game's `leftover` at its end.
    """

    trace_decay: float = 0.9
    leftover_cost: float = 0.0

    def _value_targets(self, env: Environment, games: PlayedGames) -> Float[Array, "G T"]:
        last_value = jnp.zeros(len(games.valid), jnp.float32)
        if self.leftover_cost:
            leftover = jax.vmap(environment.member(env, "leftover", "leftover_cost"))
            last_value = -self.leftover_cost * leftover(games.last_states).astype(jnp.float32)
        return returns_of(games, games.notes["value"], last_value, self.trace_decay)


def returns_of(
    games: PlayedGames,
    q_values: Float[Array, "G T"],
    last_value: Float[Array, " G"],
    trace_decay: float,
) -> Float[Array, "G T"]:
    """The λ-returns of whole games, each of which also earns its `last_value`."""
    goes_on = jnp.pad(games.valid[:, 1:], ((0, 0), (0, 1)))
    rewards = games.reward + jnp.where(goes_on, 0, last_value[:, None])
    returns = lambda_returns(rewards, jnp.where(goes_on, games.sign, 0), q_values, trace_decay)
    return jnp.where(games.valid, returns, 0)


def _usual_error(games: PlayedGames, returns: Float[Array, "G T"]) -> Float[Array, "G T"]:
    """The root mean square of what the expert's Q-values missed, the same for every position."""
    outcomes = games.reward[:, :-1] + games.sign[:, :-1] * returns[:, 1:]
    goes_on = games.valid[:, 1:]
    squares = jnp.square(outcomes - games.notes["value"][:, :-1])
    of_one_move = jnp.square(returns).max()  # in games so short, no value has been used
    mean = jnp.where(goes_on.any(), squares.mean(where=goes_on), of_one_move)
    return jnp.full_like(returns, jnp.sqrt(mean))


def objective_of(config: TrainingConfig, *, has_expert: bool) -> Objective:
    """The one that the options describe."""
    is_mixed = config.value_target == "lambda-return"
    options: dict[str, Any] = {
        "policy_target": methods.policy_target(config) if config.learns_policy else None,
        "value_target": config.value_target if config.learns_value else None,
        "value_weight": config.value_weight,
        "w_under": config.w_under,
        "w_over": config.w_over,
        "auxiliary_weight": config.auxiliary_weight,
        "relative_errors": config.method == "policy-iteration" or is_mixed,
        "symmetries": config.symmetries,
    }
    plays_greedily = methods.METHODS[config.method].expert is not None and not has_expert
    if is_mixed or plays_greedily:
        options["trace_decay"] = config.trace_decay
    elif config.value_target == "return" and not has_expert:
        options["trace_decay"] = 1.0
    else:
        return PolicyAndValue(**options)
    return LambdaReturns(leftover_cost=config.leftover_cost, **options)


def targets_of(
    env: Environment,
    positions: States,
    actions: Int[Array, "G T"],
    valid: Bool[Array, "G T"],
    last_states: States,
) -> Float[Array, "G T ..."]:
    """Those of each game's end, carried back through its moves."""
    members = environment.optional(env)
    last = jax.vmap(environment.member(env, "auxiliary_targets", "training"))(last_states)
    earlier_targets = members.earlier_targets or (lambda state, action, later: later)

    def step_back(later: Array, move: tuple[Any, ...]) -> tuple[Array, Array]:
        position, action, is_played = move

        def of_played_moves() -> Array:
            states = with_instance(position, last_states)
            moves = batched.with_stand_ins(is_played, (states, action, later))
            return select(is_played, jax.vmap(earlier_targets)(*moves).astype(later.dtype), later)

        targets = jax.lax.cond(is_played.any(), of_played_moves, lambda: later)
        return targets, targets.astype(jnp.float16)

    moves = jax.tree.map(lambda x: x.swapaxes(0, 1), (positions, actions, valid))
    return jax.lax.scan(step_back, last.astype(jnp.float32), moves, reverse=True)[1].swapaxes(0, 1)
