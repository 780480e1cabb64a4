"""Fits an agent to its replay, with a part of each minibatch from each device's own."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from jaxtyping import Array, Float, Int, PRNGKeyArray

from mcts_jax import _devices as devices
from mcts_jax import environment
from mcts_jax._devices import AXIS, REPLICATED, SHARDED
from mcts_jax._pytree import take
from mcts_jax.environment import Environment
from mcts_jax.models.agent import SCALE, Agent, Weights, trained_names, weights_of, with_weights
from mcts_jax.recipes.recipe import Adam, Recipe
from mcts_jax.training import losses
from mcts_jax.training.replay import Queue, Replay, Samples
from mcts_jax.training.run_folder import RunError

_STEPS_QUEUED = 16  # the host then waits, shows progress and hears Ctrl-C


class TrainState(NamedTuple):
    weights: Weights
    optimizer: optax.OptState


class Learner:
    def __init__(
        self, env: Environment, recipe: Recipe, make_agent: Callable[[Array], Agent]
    ) -> None:
        self._env, self._recipe, self._make_agent = env, recipe, make_agent
        self.abstract_agent = nnx.eval_shape(lambda: make_agent(jax.random.key(0)))
        # Adam's rate changes by generation, so it multiplies the updates from outside.
        is_adam = isinstance(recipe.optimizer, Adam)
        self._optimizer = optax.with_extra_args_support(
            optax.scale_by_adam() if is_adam else recipe.optimizer
        )
        self._trained = trained_names(self.abstract_agent)
        self.new_state = devices.sharded_jit(self._new_state, (REPLICATED,), REPLICATED)
        self.step = devices.sharded_jit(
            self._step, (REPLICATED, SHARDED, SHARDED, *[REPLICATED] * 3), REPLICATED
        )
        self._validate = devices.sharded_jit(
            self._validation_losses, (REPLICATED, SHARDED, REPLICATED), REPLICATED
        )
        self._shuffle = devices.sharded_jit(Queue.shuffled, (SHARDED, REPLICATED), SHARDED)

    def fit(
        self,
        state: TrainState,
        replay: Replay,
        key: PRNGKeyArray,
        generation: int,
        report: Callable[[str, int, int], None],
    ) -> tuple[TrainState, dict[str, float]]:
        """One generation's epochs. With early stopping, the state is that of the best."""
        recipe = self._recipe
        kept = {name: x for name, x in state.weights.items() if name == SCALE}
        if recipe.fitting.fresh_weights:
            state = self.new_state(jax.random.fold_in(key, 0))
        state = state._replace(weights=state.weights | kept)
        weight = (
            jnp.float32(recipe.loss.value_weight)
            if recipe.loss.value_weight
            else _value_weight(replay)
        )
        scale = self._update_scale(generation)
        steps = max(replay.training.total // recipe.fitting.batch_size, 1)

        best, best_epoch, best_metrics = state, 0, dict[str, float]()
        for epoch in range(1, recipe.fitting.epochs + 1):
            order = self._shuffle(replay.training, jax.random.fold_in(key, epoch))
            step_losses = []
            # The host calls each step: inside a compiled loop, XLA's CPU backend takes about ten
            # times as long over a convolution's gradient.
            for number in range(steps):
                state, parts = self.step(state, replay.training, order, number, weight, scale)
                step_losses.append(parts)
                if number % _STEPS_QUEUED == 0:
                    parts.block_until_ready()
                    report(f"epoch {epoch}", number, steps)
            policy, value = np.mean(jax.device_get(step_losses), axis=0).tolist()
            metrics = {"loss": policy + value, "policy_loss": policy, "value_loss": value}
            if replay.validation.total:
                metrics["validation_loss"] = float(
                    self._validate(state.weights, replay.validation, weight)
                )
            if not all(map(math.isfinite, metrics.values())) or not _is_finite(state.weights):
                raise RunError(
                    f"the loss is not finite in generation {generation}, so it was not saved. "
                    "Lower the learning rate, or check the game's rewards and observations"
                )
            judged = recipe.fitting.patience and "validation_loss" in best_metrics
            if not judged or metrics["validation_loss"] < best_metrics["validation_loss"]:
                best, best_epoch, best_metrics = state, epoch, metrics
            elif epoch - best_epoch >= recipe.fitting.patience:
                break
        return best, best_metrics | {"epochs": epoch}

    def _update_scale(self, generation: int) -> float:
        if not isinstance(adam := self._recipe.optimizer, Adam):
            return 1.0
        return -adam.learning_rate * 0.5 ** ((generation - 1) / (adam.half_life or math.inf))

    def _new_state(self, key: PRNGKeyArray) -> TrainState:
        weights = weights_of(self._make_agent(key))
        return TrainState(weights, self._optimizer.init({x: weights[x] for x in self._trained}))

    def _losses(self, agent: Agent, batch: Samples, weight: Array) -> Float[Array, "2 M"]:
        """Each sample's policy loss and weighted value loss, summed over the agent's networks."""
        recipe, env = self._recipe, self._env
        observations = jax.vmap(environment.member(env, "observe", "training"))(batch.states)
        policy_loss = value_loss = jnp.zeros_like(batch.value)
        for network in (x for x in agent.scaled() if x is not None):
            logits, value = network(observations)
            if batch.policy is not None and logits is not None:
                target, playable = losses.spread_policy(env, batch.states, batch.policy)
                policy_loss += losses.policy_loss(target, playable, logits)
            if recipe.method.learns_value:
                value_loss += losses.value_loss(
                    batch.value, value.reshape(-1), recipe.loss.w_under, recipe.loss.w_over
                )
        return jnp.stack([policy_loss, weight * value_loss])

    def _rows(self, number: Int[Array, ""]) -> Int[Array, " m"]:
        """This device's part of the `number`-th minibatch, which is rounded up to equal parts."""
        count = devices.share(self._recipe.fitting.batch_size)
        return number * count + jnp.arange(count, dtype=jnp.int32)

    def _step(
        self,
        state: TrainState,
        queue: Queue,
        order: Int[Array, " N"],
        number: Int[Array, ""],
        weight: Float[Array, ""],
        scale: Float[Array, ""],
    ) -> tuple[TrainState, Float[Array, " 2"]]:
        recipe, has_samples = self._recipe, queue.size[0] > 0  # devices may outnumber games
        batch = take(queue.samples, order[self._rows(number) % jnp.maximum(queue.size, 1)])

        def total(part: Array) -> Array:
            return jax.lax.psum(jnp.where(has_samples, part, 0), AXIS)

        def agreed(running: Array) -> Array:
            """Batch statistics differ by device, and counters do not."""
            is_statistic = jnp.issubdtype(running.dtype, jnp.floating)
            return total(running) / total(jnp.ones((), running.dtype)) if is_statistic else running

        share = 1 / total(jnp.float32(len(batch.value)))

        def loss(trained: Weights) -> tuple[Array, tuple[Array, Weights]]:
            agent = with_weights(self.abstract_agent, state.weights | trained, training=True)
            parts = (self._losses(agent, batch, weight) * share).sum(1, dtype=jnp.float32)
            return parts.sum(), (parts, weights_of(agent, nnx.Not(nnx.Param)))

        trained = {name: state.weights[name] for name in self._trained}
        gradients, (parts, running) = jax.grad(loss, has_aux=True)(trained)
        gradients, parts = jax.tree.map(total, (gradients, parts))
        gradients = optax.tree.add_scale(gradients, 2 * recipe.loss.l2, trained)
        updates, optimizer = self._optimizer.update(
            gradients, state.optimizer, trained, value=parts.sum()
        )
        trained = optax.tree.add_scale(trained, scale, updates)
        return TrainState(trained | jax.tree.map(agreed, running), optimizer), parts

    def _validation_losses(self, weights: Weights, queue: Queue, weight: Array) -> Float[Array, ""]:
        agent, size = with_weights(self.abstract_agent, weights), queue.size[0]

        def add_batch(number: Array, total: Array) -> Array:
            index = self._rows(number)
            batch_losses = self._losses(agent, take(queue.samples, index % size), weight)
            return total + jnp.where(index < size, batch_losses.sum(0), 0).sum(dtype=jnp.float32)

        batches = -(-size // devices.share(self._recipe.fitting.batch_size))
        total = jax.lax.fori_loop(0, batches, add_batch, jnp.float32(0))
        return jax.lax.psum(total, AXIS) / jax.lax.psum(size, AXIS)


@jax.jit
def _value_weight(replay: Replay) -> Float[Array, ""]:
    return losses.value_weight(replay.largest_value())


@jax.jit
def _is_finite(weights: Weights) -> Array:
    return jnp.stack([jnp.isfinite(x).all() for x in weights.values()]).all()
