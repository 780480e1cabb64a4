"""The named algorithms. Each is a few choices for the one engine."""

from typing import Any

from mcts_jax.search.algorithm import Algorithm
from mcts_jax.search.choices.backup import TemporalDifference
from mcts_jax.search.choices.evaluation import Rollouts, ValueNetwork
from mcts_jax.search.choices.gumbel import Gumbel
from mcts_jax.search.choices.normalization import CompletedQ, GlobalBounds, MaxMin, SpaceLocal
from mcts_jax.search.choices.parallel import RelativeVirtualLoss
from mcts_jax.search.choices.selection import PUCT, UCB1, SinglePlayerUCB
from mcts_jax.search.choices.two_networks import TwoNetworks
from mcts_jax.search.moves.look_ahead import LookAhead
from mcts_jax.search.moves.network import Network

__all__ = ["gumbel", "mcts", "mpv_mcts", "policy_mcts", "pv_mcts", "sarsa_uct", "sp_mcts", "uct"]


def mcts(
    *, c: float = 2.0, rollout: str = "uniform", leaves: int = 1, **overrides: Any
) -> Algorithm:
    """Plain search (Seify 2020, chapter 4): PUCT on uniform priors, max-min scaling and rollouts.

    Args:
        c: the exploration constant.
        rollout: "uniform", or another of the game's `rollout_policies`.
        leaves: how many leaves are in flight on each tree.
        **overrides: any fields of `Algorithm`.

    Returns:
        The algorithm.
    """
    return Algorithm(
        selection=PUCT(c=c),
        normalization=MaxMin(),
        evaluator=Rollouts(policy=rollout),
        parallelism=RelativeVirtualLoss(leaves=leaves),
        commit="solution",
    ).replace(**overrides)


def policy_mcts(
    network: Network | LookAhead,
    *,
    c: float = 2.0,
    rollout: str = "uniform",
    guide: Network | LookAhead | None = None,
    leaves: int = 1,
    **overrides: Any,
) -> Algorithm:
    """Policy-MCTS (Seify 2020, chapter 5): `mcts` with a network's priors.

    Args:
        network: a `Model`, any network, or a `LookAhead`.
        c: the exploration constant.
        rollout: "uniform", or another of the game's `rollout_policies`.
        guide: a network or `LookAhead` that the rollouts follow, in place of `rollout`.
        leaves: how many leaves are in flight on each tree.
        **overrides: any fields of `Algorithm`.

    Returns:
        The algorithm.
    """
    evaluator = Rollouts(policy=rollout, network=network, guide=guide)
    return mcts(c=c, leaves=leaves, evaluator=evaluator).replace(**overrides)


def pv_mcts(
    network: Network | LookAhead, *, c: float = 5.0, leaves: int = 1, **overrides: Any
) -> Algorithm:
    """PV-MCTS (Seify 2020, chapter 6): a network's priors and values, and a tree that is kept.

    Args:
        network: a `Model`, any network, or a `LookAhead`.
        c: the exploration constant.
        leaves: how many leaves are in flight on each tree.
        **overrides: any fields of `Algorithm`.

    Returns:
        The algorithm.
    """
    evaluator = ValueNetwork(network=network)
    plain = mcts(c=c, leaves=leaves)
    return plain.replace(evaluator=evaluator, commit="value", keep_tree=True).replace(**overrides)


def mpv_mcts(
    small: Network | LookAhead,
    large: Network | LookAhead,
    *,
    c: float = 5.0,
    large_share: float = 0.125,
    alpha: float = 0.5,
    beta: float = 0.0,
    leaves: int = 1,
    **overrides: Any,
) -> Algorithm:
    """MPV-MCTS (Lan et al. 2019): a small and a large network on one tree. See `TwoNetworks`.

    Args:
        small: evaluates every leaf.
        large: evaluates the most visited nodes.
        c: the exploration constant.
        large_share: the large network's evaluations for each simulation.
        alpha: the small network's share in values.
        beta: its share in priors.
        leaves: how many leaves are in flight on each tree.
        **overrides: any fields of `Algorithm`.

    Returns:
        The algorithm.
    """
    evaluator = TwoNetworks(
        small=small, large=large, large_share=large_share, alpha=alpha, beta=beta
    )
    return mcts(c=c, leaves=leaves, evaluator=evaluator, commit="visits").replace(**overrides)


def gumbel(
    network: Network | LookAhead | None = None,
    *,
    max_considered: int = 16,
    noise_scale: float = 1.0,
    rollout: str = "uniform",
    leaves: int = 1,
    **overrides: Any,
) -> Algorithm:
    """Gumbel search (Danihelka et al. 2022), on a network's priors and values or else on rollouts.

    Args:
        network: a `Model`, any network, or a `LookAhead`.
        max_considered: root actions that sequential halving starts with.
        noise_scale: the size of the Gumbel noise; 0 for none.
        rollout: "uniform", or another of the game's `rollout_policies`.
        leaves: how many leaves are in flight on each tree.
        **overrides: any fields of `Algorithm`.

    Returns:
        The algorithm.
    """
    return Algorithm(
        selection=Gumbel(
            max_considered=max_considered, noise_scale=noise_scale, forced_playouts=2.0
        ),
        normalization=CompletedQ(),
        evaluator=Rollouts(policy=rollout) if network is None else ValueNetwork(network=network),
        parallelism=RelativeVirtualLoss(leaves=leaves),
    ).replace(**overrides)


def uct(
    *, c: float = 1.0, rollout: str = "uniform", leaves: int = 1, **overrides: Any
) -> Algorithm:
    """UCT: UCB1 on rollouts, with returns scaled by the tree's lowest and highest.

    Args:
        c: the exploration constant.
        rollout: "uniform", or another of the game's `rollout_policies`.
        leaves: how many leaves are in flight on each tree.
        **overrides: any fields of `Algorithm`.

    Returns:
        The algorithm.
    """
    return Algorithm(
        selection=UCB1(c=c),
        normalization=GlobalBounds(),
        evaluator=Rollouts(policy=rollout),
        parallelism=RelativeVirtualLoss(leaves=leaves),
        commit="value",
    ).replace(**overrides)


def sp_mcts(
    *,
    c: float = 0.3,
    d: float = 0.1,
    max_weight: float = 0.02,
    rollout: str = "uniform",
    leaves: int = 1,
    **overrides: Any,
) -> Algorithm:
    """SP-MCTS (Schadd et al. 2012): `uct` that also values a move's best return and its spread.

    Args:
        c: the exploration constant.
        d: the variance that a move of one visit is taken to have. Returns are scaled to 0 to 1.
        max_weight: the share of a move's highest return that is added to its mean.
        rollout: "uniform", or another of the game's `rollout_policies`.
        leaves: how many leaves are in flight on each tree.
        **overrides: any fields of `Algorithm`.

    Returns:
        The algorithm.
    """
    selection = SinglePlayerUCB(c=c, d=d, max_weight=max_weight)
    plain = uct(rollout=rollout, leaves=leaves, selection=selection, commit="solution")
    return plain.replace(**overrides)


def sarsa_uct(
    *,
    trace_decay: float = 0.9,
    discount: float = 1.0,
    c: float = 1.0,
    rollout: str = "uniform",
    leaves: int = 1,
    **overrides: Any,
) -> Algorithm:
    """Sarsa-UCT(λ) (Vodopivec): `uct` with TD(λ) backups and space-local normalisation.

    Args:
        trace_decay: λ.
        discount: γ.
        c: the exploration constant.
        rollout: "uniform", or another of the game's `rollout_policies`.
        leaves: how many leaves are in flight on each tree.
        **overrides: any fields of `Algorithm`.

    Returns:
        The algorithm.
    """
    backup = TemporalDifference(trace_decay=trace_decay, discount=discount)
    plain = uct(c=c, rollout=rollout, leaves=leaves)
    return plain.replace(backup=backup, normalization=SpaceLocal()).replace(**overrides)
