"""How gradients become updates."""

import collections
import functools
import math
from collections.abc import Callable, KeysView
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array

from mcts_jax._base.pytree import take
from mcts_jax.config.options import TrainingConfig
from mcts_jax.models.agent import Weights

_MOMENTUM = 0.9  # as Adam's, since the targets keep moving
_WEIGHT_DECAY = 0.02  # its steps never shrink by themselves, so in a long run weights would drift
_FEWEST_UNITS = 9  # on both sides of a hidden layer; heads and first layers may have fewer


def optimizer_of(config: TrainingConfig, own: Any = None) -> optax.GradientTransformationExtraArgs:
    """A built-in one gives only the direction, which `update_scale` multiplies."""
    if own is None:
        own = _muon_and_adam() if config.muon else optax.scale_by_adam()
    if not (hasattr(own, "init") and hasattr(own, "update")):
        raise TypeError(f"optimizer must be an optax optimiser, not {own!r}")
    return optax.with_extra_args_support(own)


def update_scale(config: TrainingConfig, generation: int, share_done: float) -> float:
    """The learning rate follows the run's generations or minutes, and not a count of steps."""
    halvings = (generation - 1) / (config.half_life or math.inf)
    decay = min((1 - share_done) / config.decay_share, 1) if config.decay_share else 1
    slowing = math.sqrt(min((config.full_rate_generations or math.inf) / generation, 1))
    return -config.learning_rate * 0.5**halvings * slowing * max(decay, 0)


def _muon_and_adam() -> optax.GradientTransformation:
    """Muon (Jordan et al. 2024) moves a layer equally far in all of its directions."""
    axes_of = functools.partial(jax.tree.map, _matrix_axes)
    # A rate of −1 leaves the direction as `scale_by_adam` gives it.
    muon = optax.contrib.muon(
        -1.0, beta=_MOMENTUM, weight_decay=_WEIGHT_DECAY, muon_weight_dimension_numbers=axes_of
    )
    return _on_stacks(muon)


def _matrix_axes(stack: Array) -> optax.contrib.MuonDimensionNumbers | None:
    """Those of hidden layers' inputs and outputs. Any other weight is left to Adam."""
    shape = stack.shape[1:]
    if len(shape) < 2 or min(math.prod(shape[:-1]), shape[-1]) < _FEWEST_UNITS:
        return None
    return optax.contrib.MuonDimensionNumbers(tuple(range(1, len(shape))), len(shape))


def _on_stacks(inner: optax.GradientTransformation) -> optax.GradientTransformation:
    """Gives `inner` the weights of each shape as one array, so that they share its kernels.

    The state keeps an entry for each weight, which is how runs store it.
    """

    def init(weights: Weights) -> optax.OptState:
        stacks = _Stacks(weights)
        return stacks.split(inner.init(stacks.join(weights)))

    def update(gradients: Weights, state: Any, weights: Any = None) -> tuple[Weights, Any]:
        stacks = _Stacks(gradients)
        return stacks.split(inner.update(*stacks.join((gradients, state, weights))))

    return optax.GradientTransformation(init, update)


class _Stacks:
    """Joins and splits each part of a pytree that has an entry for every weight."""

    def __init__(self, weights: Weights) -> None:
        self._weights = weights.keys()
        self._members = collections.defaultdict[str, list[str]](list)
        for name, weight in weights.items():
            self._members[f"{weight.dtype}{weight.shape}"].append(name)

    def join(self, tree: Any) -> Any:
        def joined(by_weight: dict[str, Any]) -> dict[str, Any]:
            return {
                stack: jax.tree.map(lambda *x: jnp.stack(x), *(by_weight[name] for name in names))
                for stack, names in self._members.items()
            }

        return _map_dicts(joined, tree, self._weights)

    def split(self, tree: Any) -> Any:
        def parted(by_stack: dict[str, Any]) -> dict[str, Any]:
            return {
                name: take(by_stack[stack], place)
                for stack, names in self._members.items()
                for place, name in enumerate(names)
            }

        return _map_dicts(parted, tree, self._members.keys())


def _map_dicts(function: Callable[[Any], Any], tree: Any, keys: KeysView[str]) -> Any:
    """Applies `function` to each dict that has just these keys."""

    def is_match(part: Any) -> bool:
        return isinstance(part, dict) and part.keys() == keys

    return jax.tree.map(lambda x: function(x) if is_match(x) else x, tree, is_leaf=is_match)
