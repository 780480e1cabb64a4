"""How gradients become updates."""

import functools
import math

import jax
import optax
from jaxtyping import Array

from mcts_jax.recipes.recipe import Adam, Recipe

_MOMENTUM = 0.9  # as Adam's, since the targets keep moving
_WEIGHT_DECAY = 0.02  # its steps never shrink by themselves, so in a long run weights would drift
_FEWEST_UNITS = 9  # on both sides of a hidden layer; heads and first layers may have fewer


def optimizer_of(recipe: Recipe) -> optax.GradientTransformationExtraArgs:
    """A built-in one gives only the direction, which `update_scale` multiplies."""
    optimizer = recipe.optimizer
    if isinstance(optimizer, Adam):
        optimizer = _muon_and_adam() if optimizer.muon else optax.scale_by_adam()
    return optax.with_extra_args_support(optimizer)


def update_scale(recipe: Recipe, generation: int, share_done: float) -> float:
    """The learning rate follows the run's generations or minutes, and not a count of steps."""
    if not isinstance(adam := recipe.optimizer, Adam):
        return 1.0
    halvings = (generation - 1) / (adam.half_life or math.inf)
    decay = min((1 - share_done) / adam.decay_share, 1) if adam.decay_share else 1
    return -adam.learning_rate * 0.5**halvings * max(decay, 0)


def _muon_and_adam() -> optax.GradientTransformation:
    """Muon (Jordan et al. 2024) moves a layer equally far in all of its directions."""

    axes_of = functools.partial(jax.tree.map, _matrix_axes)
    # A rate of −1 leaves the direction as `scale_by_adam` gives it.
    return optax.contrib.muon(
        -1.0, beta=_MOMENTUM, weight_decay=_WEIGHT_DECAY, muon_weight_dimension_numbers=axes_of
    )


def _matrix_axes(weight: Array) -> optax.contrib.MuonDimensionNumbers | None:
    """Those of a hidden layer's inputs and outputs. Any other weight is left to Adam."""
    if weight.ndim < 2 or min(math.prod(weight.shape[:-1]), weight.shape[-1]) < _FEWEST_UNITS:
        return None
    last = weight.ndim - 1
    return optax.contrib.MuonDimensionNumbers(tuple(range(last)), last)
