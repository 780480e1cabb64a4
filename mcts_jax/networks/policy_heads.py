"""From the features of places to the logits of actions, in whichever way a game numbers them."""

from typing import Any

import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

from mcts_jax.networks.dense import SMALL

_POLICY_FEATURES, _PAIR_FEATURES = 4, 16


def _in_both_orders(logits: Float[Array, "M P outputs"], kinds: int) -> Float[Array, "M A"]:
    """With several actions a place, they may be numbered place by place or kind by kind."""
    by_place, by_kind = jnp.split(logits, [kinds], axis=-1)
    by_place = by_place.reshape(len(logits), -1)
    return by_place + by_kind.swapaxes(1, 2).reshape(by_place.shape) if by_kind.size else by_place


def _outputs(kinds: int, places: int) -> int:
    return kinds * (2 if kinds > 1 and places > 1 else 1)


class PlacesHead(nnx.Module):
    """An action that belongs to a place is judged there, and any other from all places."""

    def __init__(
        self, channels: int, places: int, num_actions: int, dtype: Any, rngs: nnx.Rngs
    ) -> None:
        def linear(inputs: int, outputs: int, **options: Any) -> nnx.Linear:
            return nnx.Linear(inputs, outputs, dtype=dtype, rngs=rngs, **options)

        self.kinds = num_actions // places
        outputs = _outputs(self.kinds, places)
        self.local = linear(channels, outputs, kernel_init=SMALL) if outputs else None
        has_others = num_actions % places > 0
        self.features = linear(channels, _POLICY_FEATURES) if has_others else None
        inputs = places * _POLICY_FEATURES
        self.overall = linear(inputs, num_actions, kernel_init=SMALL) if has_others else None

    def __call__(self, hidden: Float[Array, "M P C"], *_: Any) -> Float[Array, "M A"]:
        count, logits = len(hidden), jnp.zeros((len(hidden), 0), hidden.dtype)
        if self.local is not None:
            logits = _in_both_orders(self.local(hidden), self.kinds)
        if self.features is None or self.overall is None:
            return logits
        overall = self.overall(nnx.relu(self.features(hidden)).reshape(count, -1))
        return overall.at[:, : logits.shape[1]].add(logits)


class PassHead(nnx.Module):
    """For actions of places and a few others, which may be the first or the last. Of any size."""

    def __init__(
        self, channels: int, whole: int, places: int, num_actions: int, dtype: Any, rngs: nnx.Rngs
    ) -> None:
        options: Any = {"kernel_init": SMALL, "dtype": dtype, "rngs": rngs}
        self.kinds, others = divmod(num_actions, places)
        self.local = nnx.Linear(channels, 2 * _outputs(self.kinds, places), **options)
        self.others = nnx.Linear(whole, 2 * others, **options)

    def __call__(
        self, hidden: Float[Array, "M P C"], whole: Float[Array, "M W"], *_: Any
    ) -> Float[Array, "M A"]:
        early, late = (_in_both_orders(x, self.kinds) for x in jnp.split(self.local(hidden), 2, -1))
        first, last = jnp.split(self.others(whole), 2, -1)
        return jnp.concatenate([early, last], -1) + jnp.concatenate([first, late], -1)


class PairsHead(nnx.Module):
    """For an action that pairs one of the first rows with one of the last."""

    def __init__(self, channels: int, pair_features: int, dtype: Any, rngs: nnx.Rngs) -> None:
        def linear(inputs: int, outputs: int = _PAIR_FEATURES, **options: Any) -> nnx.Linear:
            return nnx.Linear(inputs, outputs, dtype=dtype, rngs=rngs, **options)

        self.first, self.second = linear(channels), linear(channels, use_bias=False)
        self.paired = linear(pair_features, use_bias=False) if pair_features else None
        self.logits = linear(_PAIR_FEATURES, 2, kernel_init=SMALL)

    def __call__(
        self, hidden: Float[Array, "M P C"], whole: Any, paired: Float[Array, "M N1 N2 H"]
    ) -> Float[Array, "M A"]:
        count, rows, partners, _ = paired.shape
        pairs = self.first(hidden[:, :rows, None]) + self.second(hidden[:, None, -partners:])
        if self.paired is not None:
            pairs += self.paired(paired)
        by_order = self.logits(nnx.relu(pairs)).swapaxes(2, 3)  # [M N1 2 N2]
        return _in_both_orders(by_order.reshape(count, rows, -1), partners)
