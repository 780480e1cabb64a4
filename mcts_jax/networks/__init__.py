"""Flax networks. Each maps a batch of observations to logits [M A], or None, and values [M]."""

from mcts_jax.networks.automatic import AutomaticNetwork
from mcts_jax.networks.dense import DenseNetwork
from mcts_jax.networks.residual import ResidualNetwork
from mcts_jax.networks.thesis import ThesisPolicyNetwork, ThesisPolicyValueNetwork
from mcts_jax.networks.value import MoveNetwork, ValueOnlyNetwork

__all__ = [
    "AutomaticNetwork",
    "DenseNetwork",
    "MoveNetwork",
    "ResidualNetwork",
    "ThesisPolicyNetwork",
    "ThesisPolicyValueNetwork",
    "ValueOnlyNetwork",
]
