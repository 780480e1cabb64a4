"""The searches that a network can be trained for, each with its own options."""

from collections.abc import Iterator
from typing import Any, ClassVar, Literal, TypeAlias

import mcts_jax as mj
from mcts_jax.recipes.options import Options, option

PolicyTarget = Literal["best", "visits", "improved"]
Unused: TypeAlias = Iterator[tuple[tuple[str, ...], str]]  # options without effect, and the reason
GUIDES = ("network", "small-network")  # values of `rollout` that name a network


NOISE_OPTIONS = ("dirichlet_alpha", "dirichlet_fraction")


def _policy_target(default: str) -> Any:
    return option(
        default=default,
        meaning="what the policy learns: the move played, the visit counts, or Gumbel's improved "
        "policy, which also makes the search select as Gumbel's does",
    )


def _exploration() -> Any:
    return option(default=2.0, meaning="exploration constant C of PUCT")


def _is_quiet(noise: Any) -> bool:
    """Whether the search is for a model to play. In a run, the noise is traced."""
    return isinstance(noise, float) and noise == 0


class Method(Options):
    name: ClassVar[str]
    plays_as: ClassVar[str]  # the method of `solve` that its models play by default
    learns_value: ClassVar[bool] = True
    _needs_policy: ClassVar[bool] = False
    _starts_plain: ClassVar[bool] = False  # whether its first generation is played by plain search
    _taught_policy: ClassVar[str] = "best"  # where it has no option `policy_target`
    _balances_losses: ClassVar[bool] = False  # see `PolicyAndValue.relative_errors`
    _has_tree: ClassVar[bool] = True  # whether a tree search plays its evaluations

    leaves: int = option(default=1, meaning="leaves in flight on each tree", low=1)

    @property
    def _small_size(self) -> tuple[int, int] | None:
        """The width and depth of its second network, if it has one."""
        return None

    def _searches(self, network: Any, small: Any, has_policy: bool) -> dict[str, "mj.Algorithm"]:
        """The tree searches that play its model, by name. Its own comes first."""
        raise NotImplementedError

    def _greedy_player(self, network: Any) -> "mj.LookAhead | None":
        """What chooses the moves of its training games, if no tree search does."""
        return None

    def _own_expert(self, network: Any) -> Any:
        """What plays its training games, if that is neither a tree search nor greedy play."""
        return None

    def _unused_options(self, recipe: Any) -> Unused:
        raise NotImplementedError


def _rollout() -> Any:
    return option(
        default="uniform",
        meaning="policy of rollouts or of candidates: one of the game's, or for policy-mcts "
        "'network' or 'small-network' to sample that network",
    )


def _candidates() -> Any:
    return option(
        default=0,
        meaning="moves that are drawn and tried at a step; 0 for all, or with policy-iteration 4",
    )


def _small_channels() -> Any:
    return option(default=8, meaning="channels of the small network", low=1)


def _small_blocks() -> Any:
    return option(default=1, meaning="blocks of the small network")


class TreeMethod(Method):
    policy_target: PolicyTarget = _policy_target("improved")
    max_considered: int = option(
        default=16, meaning="root actions that Gumbel search considers", low=1
    )
    prior_temperature: float = option(
        default=1.0, meaning="temperature of the search's priors; above 1 flattens them", low=1e-6
    )
    rollout: str = _rollout()

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.rollout in GUIDES and not self._starts_plain:
            raise ValueError(f"rollout {self.rollout!r} needs the method policy-mcts")

    @property
    def _game_rollout(self) -> str:
        return "uniform" if self.rollout in GUIDES else self.rollout

    def _selects_by_gumbel(self, has_policy: bool) -> bool:
        return True

    def _searches(self, network: Any, small: Any, has_policy: bool) -> dict[str, "mj.Algorithm"]:
        return {self.plays_as: self._selecting(self._search(network, small), 0.0, has_policy)}

    def _search(self, network: Any, small: Any) -> "mj.Algorithm":
        """All but the selection rule, which `_selecting` sets."""
        raise NotImplementedError

    def _selecting(self, search: "mj.Algorithm", noise: Any, has_policy: bool) -> "mj.Algorithm":
        """`search` with this method's selection rule, whose root noise is scaled by `noise`."""
        gumbel = mj.algorithms.gumbel(max_considered=self.max_considered, noise_scale=noise)
        return search.replace(selection=gumbel.selection, normalization=gumbel.normalization)

    def _unused_options(self, recipe: Any) -> Unused:
        if not self._selects_by_gumbel(recipe.network.has_policy):
            yield ("max_considered",), "the search selects by PUCT"
        if recipe._has_expert:
            of_own_games = (*NOISE_OPTIONS, "jump_start_simulations", "commit")
            yield of_own_games, "the expert plays the training games"
        if recipe.start_from:
            yield ("jump_start_simulations",), "the run starts from a model"
        if not self._starts_plain and not recipe._starts_by_plain_search:
            yield ("rollout",), f"the method {self.name} plays no rollouts"

    def _tempered(self, network: Any) -> Any:
        from mcts_jax.search.moves.network import tempered

        return tempered(network, self.prior_temperature)

    def _most_visited(self, network: Any) -> "mj.Algorithm":
        return mj.algorithms.pv_mcts(
            self._tempered(network), leaves=self.leaves, commit="visits", keep_tree=False
        )


class GumbelAlphaZero(TreeMethod):
    """Gumbel search on the network's priors and values. It learns both."""

    name: ClassVar = "gumbel"
    plays_as: ClassVar = "gumbel"

    def _search(self, network: Any, small: Any) -> "mj.Algorithm":
        return self._most_visited(network)


class _PUCTMethod(TreeMethod):
    policy_target: PolicyTarget = _policy_target("best")
    exploration: float = _exploration()
    dirichlet_alpha: float = option(
        default=0.75, meaning="concentration α of PUCT's Dirichlet noise at the root", low=1e-6
    )
    dirichlet_fraction: float = option(
        default=0.25, meaning="share of that noise in the root's priors", high=1
    )

    def _selects_by_gumbel(self, has_policy: bool) -> bool:
        return has_policy and self.policy_target == "improved"

    def _selecting(self, search: "mj.Algorithm", noise: Any, has_policy: bool) -> "mj.Algorithm":
        if self._selects_by_gumbel(has_policy):
            return super()._selecting(search, noise, has_policy)
        selection = mj.PUCT(
            c=self.exploration,
            dirichlet_alpha=None if _is_quiet(noise) else self.dirichlet_alpha,
            dirichlet_fraction=noise * self.dirichlet_fraction,
        )
        return search.replace(selection=selection)

    def _unused_options(self, recipe: Any) -> Unused:
        if self._selects_by_gumbel(recipe.network.has_policy):
            reason = "the policy target 'improved' makes it a Gumbel search"
            yield ("exploration", *NOISE_OPTIONS), reason
        if self.dirichlet_fraction == 0:
            yield ("dirichlet_alpha",), "the share of noise is 0"
        yield from super()._unused_options(recipe)


class _WithSmallNetwork(_PUCTMethod):
    _needs_policy: ClassVar = True

    small_channels: int = _small_channels()
    small_blocks: int = _small_blocks()


class PolicyMCTS(_WithSmallNetwork):
    """PUCT on the network's priors, with rollouts. It learns a policy, from plain search at first.

    There is a small network only if `rollout` is "small-network".
    """

    name: ClassVar = "policy-mcts"
    plays_as: ClassVar = "policy-mcts"
    learns_value: ClassVar = False
    _starts_plain: ClassVar = True

    commit: Literal["solution", "value"] = option(
        default="solution",
        meaning="the move that policy-mcts plays in training: the next of the best game found, or "
        "that of highest value",
    )

    def _selecting(self, search: "mj.Algorithm", noise: Any, has_policy: bool) -> "mj.Algorithm":
        search = super()._selecting(search, noise, has_policy)
        return search if _is_quiet(noise) else search.replace(commit=self.commit)

    @property
    def _small_size(self) -> tuple[int, int] | None:
        return (self.small_channels, self.small_blocks) if self.rollout == "small-network" else None

    def _search(self, network: Any, small: Any) -> "mj.Algorithm":
        guide = dict(zip(GUIDES, (network, small), strict=True)).get(self.rollout)
        return mj.algorithms.policy_mcts(
            self._tempered(network), rollout=self._game_rollout, guide=guide, leaves=self.leaves
        )


class PVMCTS(_PUCTMethod):
    """PUCT on the network's priors and values, which keeps its tree. It learns both."""

    name: ClassVar = "pv-mcts"
    plays_as: ClassVar = "pv-mcts"

    def _search(self, network: Any, small: Any) -> "mj.Algorithm":
        return mj.algorithms.pv_mcts(self._tempered(network), leaves=self.leaves)


class AlphaZero(_PUCTMethod):
    """PUCT on the network's priors and values, which plays the most visited move."""

    name: ClassVar = "alphazero"
    plays_as: ClassVar = "pv-mcts"

    policy_target: PolicyTarget = _policy_target("visits")

    def _search(self, network: Any, small: Any) -> "mj.Algorithm":
        return self._most_visited(network)


class MPVMCTS(_WithSmallNetwork):
    """A small and a large network on one tree. Both learn from the same games."""

    name: ClassVar = "mpv-mcts"
    plays_as: ClassVar = "mpv-mcts"

    policy_target: PolicyTarget = _policy_target("visits")
    large_share: float = option(
        default=0.125, meaning="evaluations by the large network per simulation", high=1
    )

    @property
    def _small_size(self) -> tuple[int, int]:
        return self.small_channels, self.small_blocks

    def _search(self, network: Any, small: Any) -> "mj.Algorithm":
        return mj.algorithms.mpv_mcts(
            *map(self._tempered, (small, network)), large_share=self.large_share, leaves=self.leaves
        )


class GreedyMethod(Method):
    exploration: float = _exploration()
    trace_decay: float = option(
        default=0.9, meaning="λ of the λ-returns that the value learns", high=1
    )
    leftover_cost: float = option(
        default=0.0, meaning="what a training game loses for each unit of its `leftover`"
    )

    def _greedy_player(self, network: Any) -> "mj.LookAhead":
        return mj.LookAhead(network=network, temperature=0.0)

    def _unused_options(self, recipe: Any) -> Unused:
        yield ("jump_start_simulations",), self._greedy
        if recipe._has_expert:
            yield ("trace_decay", "leftover_cost"), "the expert gives the targets"
        else:
            yield ("value_target",), self._greedy

    @property
    def _greedy(self) -> str:
        return f"the method {self.name} plays greedily"


class BeamValue(GreedyMethod):
    """A value for beam search, learnt from the λ-returns of greedy play.

    `exploration` and `leaves` serve only the PV-MCTS that can also play its model.
    """

    name: ClassVar = "beam"
    plays_as: ClassVar = "beam"
    _has_tree: ClassVar = False

    def _searches(self, network: Any, small: Any, has_policy: bool) -> dict[str, "mj.Algorithm"]:
        return {"pv-mcts": mj.algorithms.pv_mcts(network, c=self.exploration, leaves=self.leaves)}

    def _unused_options(self, recipe: Any) -> Unused:
        yield from super()._unused_options(recipe)
        yield ("exploration", "leaves"), "the method beam trains with no tree search"
        if not recipe._has_expert:
            yield ("parallel_games", "sampled_moves"), self._greedy
        if not recipe._has_expert and not recipe.evaluate_every:
            yield ("simulations",), self._greedy


class LookAheadValue(GreedyMethod):
    """A value that is also a policy, by `mcts_jax.LookAhead`. It learns from its own greedy play.

    Its model plays Policy-MCTS, and also PV-MCTS, Gumbel search, MPV-MCTS and beam search. A
    network that has a policy head also learns the moves played.
    """

    name: ClassVar = "look-ahead"
    plays_as: ClassVar = "policy-mcts"

    candidates: int = _candidates()
    rollout: str = _rollout()
    two_networks: bool = option(default=False, meaning="also train a small network, for mpv-mcts")
    small_channels: int = _small_channels()
    small_blocks: int = _small_blocks()

    @property
    def _small_size(self) -> tuple[int, int] | None:
        return (self.small_channels, self.small_blocks) if self.two_networks else None

    def _greedy_player(self, network: Any) -> "mj.LookAhead":
        policy = self.rollout if self.candidates else "uniform"
        return mj.LookAhead(
            network=network, temperature=0.0, candidates=self.candidates or None, policy=policy
        )

    def _searches(self, network: Any, small: Any, has_policy: bool) -> dict[str, "mj.Algorithm"]:
        from mcts_jax.solvers.playing import look_ahead_searches

        player = self._greedy_player(network)
        return look_ahead_searches(player, small, c=self.exploration, leaves=self.leaves)

    def _unused_options(self, recipe: Any) -> Unused:
        yield from super()._unused_options(recipe)
        if not self.candidates:
            yield ("rollout",), "every move is tried"
        if not recipe._has_expert and not recipe.evaluate_every:
            yield ("simulations", "parallel_games"), f"{self._greedy}, and there are no evaluations"


class PolicyIteration(GreedyMethod):
    """Tries a few moves of the policy, plays the best by the value, and learns from both.

    The value learns λ-returns, and the policy leans towards the moves that did better than it
    expected. A move costs only a few calls of the network, which can therefore learn often. Its
    model plays PV-MCTS, Gumbel search and Policy-MCTS.
    """

    name: ClassVar = "policy-iteration"
    plays_as: ClassVar = "policy-mcts"
    _taught_policy: ClassVar = "improved"
    _balances_losses: ClassVar = True

    candidates: int = _candidates()

    def _greedy_player(self, network: Any) -> None:  # type: ignore[override]
        return None

    def _own_expert(self, network: Any) -> Any:
        from mcts_jax.solvers.policy_improvement import PolicyImprovement

        return PolicyImprovement(network, self.candidates or 4, self.leftover_cost)

    def _searches(self, network: Any, small: Any, has_policy: bool) -> dict[str, "mj.Algorithm"]:
        from mcts_jax.solvers.playing import policy_and_value_searches

        return policy_and_value_searches(
            network, c=self.exploration, leaves=self.leaves, leftover_cost=self.leftover_cost
        )

    def _unused_options(self, recipe: Any) -> Unused:
        yield from super()._unused_options(recipe)
        if not recipe._has_expert:
            yield ("sampled_moves",), "every move is chosen among some that were drawn"
        if not recipe._has_expert and not recipe.evaluate_every:
            yield ("simulations",), f"{self._greedy}, and there are no evaluations"


METHODS = {
    each.name: each
    for each in (
        *(GumbelAlphaZero, PolicyMCTS, PVMCTS, AlphaZero, MPVMCTS),
        *(BeamValue, LookAheadValue, PolicyIteration),
    )
}

Gumbel, Beam, LookAhead = GumbelAlphaZero, BeamValue, LookAheadValue  # their released names
