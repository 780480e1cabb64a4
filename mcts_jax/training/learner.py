"""Fits an agent to its replay, with a part of each minibatch from each device's own."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from jaxtyping import Array, Float, Int, PRNGKeyArray

from mcts_jax._base import devices
from mcts_jax._base.arrays import bytes_of
from mcts_jax._base.devices import AXIS, REPLICATED, SHARDED
from mcts_jax._base.platforms import expected_platform
from mcts_jax._base.pytree import ceil_div, count_loop, take
from mcts_jax.config.options import TrainingConfig
from mcts_jax.environment import Environment, States
from mcts_jax.models.agent import (
    Agent,
    Weights,
    scale_names,
    trained_names,
    weights_of,
    with_weights,
)
from mcts_jax.training.objectives import Objective
from mcts_jax.training.optimizers import optimizer_of, update_scale
from mcts_jax.training.replay import Queue, Replay
from mcts_jax.training.run_folder import RunError

_CALLS_PER_REPORT = 4
_STEPS_PER_CALL = 8  # on an accelerator; between calls the host hears signals
_WITHOUT_BFLOAT16 = ("5.", "6.", "7.")  # GPUs such as Colab's T4, which multiply in float32

Losses: TypeAlias = dict[str, Array]


class TrainState(NamedTuple):
    weights: Weights
    optimizer: optax.OptState


class Learner:
    def __init__(
        self,
        env: Environment,
        config: TrainingConfig,
        objective: Objective,
        make_agent: Callable[[Array], Agent],
        optimizer: Any = None,
    ) -> None:
        self._env, self._config, self._make_agent = env, config, make_agent
        self._objective = objective
        self.abstract_agent = nnx.eval_shape(lambda: make_agent(jax.random.key(0)))
        self._optimizer = optimizer_of(config, optimizer)
        self._has_own_optimizer = optimizer is not None
        self._trained = trained_names(self.abstract_agent)
        self.scale_names = scale_names(self.abstract_agent)
        self.new_state = devices.sharded_jit(self._new_state, (REPLICATED,), REPLICATED)
        # Inside a compiled loop, a CPU takes about ten times as long over a convolution's gradient.
        self._steps_per_call = 1 if expected_platform() == "cpu" else _STEPS_PER_CALL
        self.take_steps = devices.sharded_jit(
            self._take_steps, (REPLICATED, SHARDED, SHARDED, *[REPLICATED] * 4), REPLICATED
        )
        self._validate_batch = devices.sharded_jit(
            self._validation_loss, (REPLICATED, SHARDED, REPLICATED, REPLICATED), REPLICATED
        )
        self._shuffle = devices.sharded_jit(Queue.shuffled, (SHARDED, REPLICATED), SHARDED)

    def fit(
        self,
        state: TrainState,
        replay: Replay,
        key: PRNGKeyArray,
        generation: int,
        report: Callable[[str, int, int], None],
        *,
        new_positions: int = 0,
        share_done: float = 0.0,
    ) -> tuple[TrainState, dict[str, float]]:
        """One update's epochs. With early stopping, the state is that of the best."""
        config = self._config
        kept = {name: state.weights[name] for name in self.scale_names}
        if config.fresh_weights:
            state = self.new_state(jax.random.fold_in(key, 0))
        state = state._replace(weights=state.weights | kept)
        largest = largest_targets(replay)
        scale = 1.0 if self._has_own_optimizer else update_scale(config, generation, share_done)
        positions = round(config.reuse * new_positions) or replay.training.total
        steps = max(positions // config.batch_size, 1)

        best, best_epoch, best_metrics = state, 0, dict[str, float]()
        for epoch in range(1, config.epochs + 1):
            epoch_key = devices.place_key(jax.random.fold_in(key, epoch))
            order = self._shuffle(replay.training, epoch_key)
            sums: list[Losses] = []
            for call, first in enumerate(range(0, steps, self._steps_per_call)):
                numbers = (first, min(first + self._steps_per_call, steps))
                state, parts = self.take_steps(
                    state, replay, order, numbers, largest, scale, epoch_key
                )
                jax.block_until_ready(sums[-1:])  # a longer queue would delay Ctrl-C
                sums.append(parts)
                if call % _CALLS_PER_REPORT == 0:
                    report(f"epoch {epoch}", first, steps)
            means = jax.tree.map(lambda *x: float(np.sum(x) / steps), *jax.device_get(sums))
            metrics = {"loss": sum(means.values())} | {f"{x}_loss": y for x, y in means.items()}
            if replay.validation.total:
                metrics["validation_loss"] = self._validate(state.weights, replay, largest)
            if not all(map(math.isfinite, metrics.values())) or not _is_finite(state.weights):
                raise RunError(
                    f"the loss is not finite in generation {generation}, so it was not saved. "
                    "Lower the learning rate, or check the game's rewards and observations"
                )
            judged = config.patience and "validation_loss" in best_metrics
            if not judged or metrics["validation_loss"] < best_metrics["validation_loss"]:
                best, best_epoch, best_metrics = state, epoch, metrics
            elif epoch - best_epoch >= config.patience:
                break
        return best, best_metrics | {"epochs": epoch}

    def activation_bytes(self, weights: Weights, replay: Replay) -> int:
        """About what a device keeps of a minibatch's forward pass, for the backward one."""

        def kept_arrays(weights: Weights, replay: Replay) -> list[Array]:
            batch = take(replay.training.samples, self._rows(jnp.int32(0)))
            states, largest = replay.states_of(batch), replay.largest_targets()

            def losses(trained: Weights) -> Losses:
                agent = with_weights(self.abstract_agent, weights | trained, training=True)
                return self._losses(agent, states, batch.targets, largest)

            # XLA keeps about the products. It computes most of the rest again, in fused kernels.
            losses = jax.checkpoint(losses, policy=jax.checkpoint_policies.dots_saveable)
            _, backward = jax.vjp(losses, {name: weights[name] for name in self._trained})
            return jax.tree.leaves(backward)

        kept = devices.sharded_jit(kept_arrays, (REPLICATED, REPLICATED), REPLICATED)
        arrays = kept.eval_shape(weights, replay)
        is_widened = devices.compute_capability().startswith(_WITHOUT_BFLOAT16)
        widened = [x for x in arrays if is_widened and x.dtype == jnp.bfloat16]
        return bytes_of(arrays) + bytes_of(widened)

    def _new_state(self, key: PRNGKeyArray) -> TrainState:
        weights = weights_of(self._make_agent(key))
        return TrainState(weights, self._optimizer.init({x: weights[x] for x in self._trained}))

    def _validate(self, weights: Weights, replay: Replay, largest: dict[str, Array]) -> float:
        queue = replay.validation
        batches = ceil_div(int(queue.size.max()), devices.share(self._config.batch_size))
        totals = [self._validate_batch(weights, replay, x, largest) for x in range(batches)]
        return sum(map(float, totals)) / queue.total

    def _losses(
        self, agent: Agent, states: States, targets: dict[str, Array], largest: dict[str, Array]
    ) -> Losses:
        """[M] each part of each sample's loss, summed over the agent's networks."""
        of_networks = [
            self._objective.losses(self._env, network, states, targets, largest)
            for network in agent.scaled()
            if network is not None
        ]
        return jax.tree.map(lambda *parts: sum(parts), *of_networks)

    def _rows(self, number: Int[Array, ""]) -> Int[Array, " m"]:
        """This device's part of the `number`-th minibatch, which is rounded up to equal parts."""
        count = devices.share(self._config.batch_size)
        return number * count + jnp.arange(count, dtype=jnp.int32)

    def _take_steps(
        self,
        state: TrainState,
        replay: Replay,
        order: Int[Array, " N"],
        numbers: tuple[Int[Array, ""], Int[Array, ""]],
        largest: dict[str, Array],
        scale: Float[Array, ""],
        key: PRNGKeyArray,
    ) -> tuple[TrainState, Losses]:
        """A step for each of a range of `numbers`. The losses are their sums."""
        first, end = numbers

        @functools.partial(jax.jit, inline=True)  # so that it is traced once
        def step(state: TrainState, number: Int[Array, ""]) -> tuple[TrainState, Losses]:
            return self._step(state, replay, order, number, largest, scale, key)

        def add_step(done: Array, carry: tuple[TrainState, Losses]) -> tuple[TrainState, Losses]:
            state, losses = step(carry[0], first + done)
            return state, optax.tree.add(carry[1], losses)

        if self._steps_per_call == 1:
            return step(state, first)
        no_losses = optax.tree.zeros_like(jax.eval_shape(step, state, first)[1])
        return count_loop(end - first, add_step, (state, no_losses))

    def _step(
        self,
        state: TrainState,
        replay: Replay,
        order: Int[Array, " N"],
        number: Int[Array, ""],
        largest: dict[str, Array],
        scale: Float[Array, ""],
        key: PRNGKeyArray,
    ) -> tuple[TrainState, Losses]:
        config, queue = self._config, replay.training
        has_samples = queue.size[0] > 0  # devices may outnumber games
        batch = take(queue.samples, order[self._rows(number) % jnp.maximum(queue.size, 1)])
        key = jax.random.fold_in(devices.device_key(key), number)
        states, targets = self._objective.augmented(
            self._env, replay.states_of(batch), batch.targets, key
        )

        def total(part: Array) -> Array:
            return jax.lax.psum(jnp.where(has_samples, part, 0), AXIS)

        def agreed(running: Array) -> Array:
            """Batch statistics differ by device, and counters do not."""
            is_statistic = jnp.issubdtype(running.dtype, jnp.floating)
            return total(running) / total(jnp.ones((), running.dtype)) if is_statistic else running

        share = 1 / total(jnp.float32(len(self._rows(number))))

        def loss(trained: Weights) -> tuple[Array, tuple[Losses, Weights]]:
            agent = with_weights(self.abstract_agent, state.weights | trained, training=True)
            losses = self._losses(agent, states, targets, largest)
            parts = {name: (x * share).sum(dtype=jnp.float32) for name, x in losses.items()}
            return jnp.asarray(sum(parts.values())), (parts, weights_of(agent, nnx.Not(nnx.Param)))

        trained = {name: state.weights[name] for name in self._trained}
        gradients, (parts, running) = jax.grad(loss, has_aux=True)(trained)
        gradients, parts = jax.tree.map(total, (gradients, parts))
        gradients = optax.tree.add_scale(gradients, 2 * config.l2, trained)
        updates, optimizer = self._optimizer.update(
            gradients, state.optimizer, trained, value=sum(parts.values())
        )
        trained = optax.tree.add_scale(trained, scale, updates)
        return TrainState(trained | jax.tree.map(agreed, running), optimizer), parts

    def _validation_loss(
        self, weights: Weights, replay: Replay, number: Int[Array, ""], largest: dict[str, Array]
    ) -> Float[Array, ""]:
        """The sum over one minibatch."""
        rows, size = self._rows(number), replay.validation.size[0]
        batch = take(replay.validation.samples, rows % jnp.maximum(size, 1))
        agent = with_weights(self.abstract_agent, weights)
        losses = self._losses(agent, replay.states_of(batch), batch.targets, largest)
        total = jnp.where(rows < size, sum(losses.values()), 0).sum(dtype=jnp.float32)
        return jax.lax.psum(total, AXIS)


largest_targets = jax.jit(Replay.largest_targets)


@jax.jit
def _is_finite(weights: Weights) -> Array:
    return jnp.stack([jnp.isfinite(x).all() for x in weights.values()]).all()
