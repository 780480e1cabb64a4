"""The named algorithms. Each is a few choices for the one engine.

Every function also takes any field of `Algorithm` as a keyword, which overrides its own choice.
"""

from typing import Any

from mcts_jax.search.algorithm import Algorithm
from mcts_jax.search.backup import TemporalDifference
from mcts_jax.search.evaluation import Network, Rollouts, ValueNetwork
from mcts_jax.search.gumbel import Gumbel
from mcts_jax.search.normalization import CompletedQ, GlobalBounds, MaxMin, SpaceLocal
from mcts_jax.search.parallel import RelativeVirtualLoss
from mcts_jax.search.selection import PUCT, UCB1
from mcts_jax.search.two_networks import TwoNetworks

__all__ = ["gumbel", "mcts", "mpv_mcts", "policy_mcts", "pv_mcts", "sarsa_uct", "uct"]


def mcts(
    *, c: float = 2.0, rollout: str = "uniform", leaves: int = 1, **overrides: Any
) -> Algorithm:
    """Seify's plain search: PUCT on uniform priors, max-min normalisation and random rollouts."""
    return Algorithm(
        selection=PUCT(c=c),
        normalization=MaxMin(),
        evaluator=Rollouts(policy=rollout),
        parallelism=RelativeVirtualLoss(leaves=leaves),
        commit="solution",
    ).replace(**overrides)


def policy_mcts(
    network: Network,
    *,
    c: float = 2.0,
    rollout: str = "uniform",
    guide: Network | None = None,
    leaves: int = 1,
    **overrides: Any,
) -> Algorithm:
    """`mcts` with a network's priors. Rollouts sample the policy of `guide`, if there is one."""
    evaluator = Rollouts(policy=rollout, network=network, guide=guide)
    return mcts(c=c, leaves=leaves, evaluator=evaluator).replace(**overrides)


def pv_mcts(network: Network, *, c: float = 5.0, leaves: int = 1, **overrides: Any) -> Algorithm:
    """`mcts` with a network's priors and values, and the tree kept between moves."""
    evaluator = ValueNetwork(network=network)
    plain = mcts(c=c, leaves=leaves)
    return plain.replace(evaluator=evaluator, commit="value", keep_tree=True).replace(**overrides)


def mpv_mcts(
    small: Network,
    large: Network,
    *,
    c: float = 5.0,
    large_share: float = 0.125,
    alpha: float = 0.5,
    beta: float = 0.0,
    leaves: int = 1,
    **overrides: Any,
) -> Algorithm:
    """Lan et al.'s search with two networks: see `TwoNetworks`."""
    evaluator = TwoNetworks(
        small=small, large=large, large_share=large_share, alpha=alpha, beta=beta
    )
    return mcts(c=c, leaves=leaves, evaluator=evaluator, commit="visits").replace(**overrides)


def gumbel(
    network: Network | None = None,
    *,
    max_considered: int = 16,
    noise_scale: float = 1.0,
    rollout: str = "uniform",
    leaves: int = 1,
    **overrides: Any,
) -> Algorithm:
    """Danihelka et al.'s search, on a network's priors and values or else on rollouts."""
    return Algorithm(
        selection=Gumbel(max_considered=max_considered, noise_scale=noise_scale),
        normalization=CompletedQ(),
        evaluator=Rollouts(policy=rollout) if network is None else ValueNetwork(network=network),
        parallelism=RelativeVirtualLoss(leaves=leaves),
    ).replace(**overrides)


def uct(
    *, c: float = 1.0, rollout: str = "uniform", leaves: int = 1, **overrides: Any
) -> Algorithm:
    """UCB1 on random rollouts, with returns scaled by the tree's lowest and highest."""
    return Algorithm(
        selection=UCB1(c=c),
        normalization=GlobalBounds(),
        evaluator=Rollouts(policy=rollout),
        parallelism=RelativeVirtualLoss(leaves=leaves),
        commit="value",
    ).replace(**overrides)


def sarsa_uct(
    *,
    trace_decay: float = 0.9,
    discount: float = 1.0,
    c: float = 1.0,
    rollout: str = "uniform",
    leaves: int = 1,
    **overrides: Any,
) -> Algorithm:
    """Vodopivec's Sarsa-UCT(λ): `uct` with TD(λ) backups and space-local normalisation."""
    backup = TemporalDifference(trace_decay=trace_decay, discount=discount)
    plain = uct(c=c, rollout=rollout, leaves=leaves)
    return plain.replace(backup=backup, normalization=SpaceLocal()).replace(**overrides)
