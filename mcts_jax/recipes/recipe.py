"""A whole training run, as a few groups of options."""

from typing import Any, Literal

import mcts_jax as mj
from mcts_jax.recipes.architectures import Architecture, Residual
from mcts_jax.recipes.methods import GumbelAlphaZero, Method, TreeMethod
from mcts_jax.recipes.options import Options, option
from mcts_jax.solvers import names

_EXPERTS = [name for name, row in names.METHODS.items() if row.can_teach]


class SelfPlay(Options):
    """How the games that the network learns from are played."""

    games: int = option(default=1024, meaning="self-play games per generation", low=1)
    games_per_update: int = option(
        default=0, meaning="games after which the network learns again; 0 for a whole generation"
    )
    parallel_games: int = option(
        default=256, meaning="games under way at once, over all devices", low=1
    )
    simulations: int = option(default=16, meaning="simulations per move", low=1)
    jump_start_simulations: int = option(
        default=0, meaning="simulations per move of a first generation by plain MCTS; 0 for none"
    )
    sampled_moves: int = option(
        default=0, meaning="opening moves that are sampled from the search's policy"
    )
    random_moves: int = option(
        default=0, meaning="each training game opens with up to this many random moves"
    )
    value_target: Literal["return", "best-q"] = option(
        default="best-q",
        meaning="what the value learns: the rest of the game's score, or the search's highest Q",
    )
    expert: str = option(
        default="",
        meaning="a method of evaluate.py, or your own solver as MODULE:CLASS, that plays the "
        "training games instead",
    )
    expert_model: str = option(
        default="", meaning="a model that this expert plays, in place of the network being trained"
    )
    curriculum: str = option(
        default="",
        meaning="boards to train on in turn, as SIZE or SIZE/COLORS, with + for a mix; the last "
        "stay: 7x7/4,10x10,15x15/4+15x15/5",
    )
    stage_generations: int = option(
        default=5, meaning="generations of each stage of the curriculum", low=1
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.expert not in ("", *_EXPERTS):
            raise ValueError(f"expert must be one of {', '.join(_EXPERTS)}: {self.expert!r}")

    @property
    def _updates(self) -> list[int]:
        """The games before each update of a generation."""
        most = self.games_per_update or self.games
        return [min(most, self.games - played) for played in range(0, self.games, most)]


class Loss(Options):
    """Cross-entropy of the policy + value_weight · w · (target − value)² + l2 · Σ weight²."""

    value_weight: float = option(
        default=0.0, meaning="weight of the value loss; 0 for 16 / (largest target)²"
    )
    w_under: float = option(default=1.0, meaning="weight of a value that is below its target")
    w_over: float = option(default=1.0, meaning="weight of a value that is above its target")
    auxiliary_weight: float = option(
        default=0.0, meaning="weight of the loss of a game's auxiliary targets, if it has any"
    )
    l2: float = option(default=0.0, meaning="weight of the sum of squared network weights")


class Adam(Options):
    """The default optimiser."""

    learning_rate: float = option(default=2e-3, meaning="the learning rate")
    half_life: float = option(
        default=0.0, meaning="generations over which the learning rate halves; 0 keeps it constant"
    )
    decay_share: float = option(
        default=0.0, meaning="last share of the run, in which the learning rate falls to 0", high=1
    )
    muon: bool = option(
        default=False, meaning="train the hidden layers by Muon, which needs fewer games than Adam"
    )


class Fitting(Options):
    """How each generation passes over the replay buffer."""

    replay_size: int = option(default=100_000, meaning="positions in the replay buffer", low=1)
    validation_share: float = option(
        default=0.05, meaning="share of new positions that is held out for validation", high=0.5
    )
    batch_size: int = option(default=256, meaning="positions per step, over all devices", low=1)
    epochs: int = option(
        default=1, meaning="most passes over the replay buffer per generation", low=1
    )
    reuse: float = option(
        default=0.0,
        meaning="replay positions to learn from for each new position; 0 for all of them",
    )
    symmetries: bool = option(
        default=False,
        meaning="transform each position by a random one of the game's symmetries, if any",
    )
    patience: int = option(
        default=0,
        meaning="epochs without a lower validation loss that end a generation; 0 never stops early",
    )
    fresh_weights: bool = option(default=False, meaning="start each generation from random weights")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.patience and not self.validation_share:
            raise ValueError("patience needs a validation_share above 0")


class Recipe(Options):
    """Everything that decides a run of `training.train`.

    Attributes:
        method: the search that the network is trained for: `GumbelAlphaZero`, `PolicyMCTS`,
            `PVMCTS`, `AlphaZero`, `MPVMCTS`, `BeamValue`, `LookAheadValue` or `PolicyIteration`.
        network: `Automatic`, `Residual`, `Thesis`, `Dense`, `ValueOnly` or `Moves`.
        self_play: how its games are played.
        loss: what its mistakes cost.
        optimizer: `Adam`, or any optax optimiser.
        fitting: how it passes over the replay buffer.
        expert: plays the training games in place of the method's own search. It is a `Solver` or an
            `Algorithm`, or a function that makes one from the network being trained. The model is
            still evaluated, and later played, by its method. `SelfPlay` takes an expert by name.
        objective: a `training.Objective`, which makes the targets and the loss. By default they
            follow from the other options.
        preset: the name of the preset that it came from, if any.
    """

    method: Method = GumbelAlphaZero()
    network: Architecture = Residual()
    self_play: SelfPlay = SelfPlay()
    loss: Loss = Loss()
    optimizer: Any = Adam()
    fitting: Fitting = Fitting()
    expert: Any = None
    objective: Any = None
    preset: str = ""

    seed: int = option(
        default=0, meaning="seed of the boards, the noise and the first weights", high=2**31 - 1
    )
    generations: int = option(default=20, meaning="generations in the whole run", low=1)
    minutes: float = option(
        default=0.0, meaning="length of the whole run, in place of a number of generations"
    )
    start_from: str = option(default="", meaning="a model whose weights the run starts with")
    observation: str = option(
        default="", meaning="which of the game's observations the network reads"
    )
    evaluation_games: int = option(
        default=256, meaning="fixed boards that an evaluation plays, without noise", low=1
    )
    evaluate_every: int = option(default=5, meaning="generations between evaluations; 0 for none")
    tensorboard: bool = option(default=False, meaning="also write the metrics for TensorBoard")

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, group in (GROUPS | {"method": Method, "network": Architecture}).items():
            value = getattr(self, name)
            if not isinstance(value, group) and not (group is Adam and _is_optax(value)):
                allowed = "Adam or an optax optimiser" if group is Adam else group.__name__
                raise TypeError(f"{name} must be of type {allowed}, not {value!r}")
        if not (self.expert is None or callable(self.expert) or _is_search(self.expert)):
            raise TypeError(
                f"expert must be an Algorithm or a Solver, or make one, not {self.expert!r}"
            )
        if self.expert is not None and self.self_play.expert:
            raise ValueError(
                "there are two experts, one of your own and one by name: give only one"
            )
        if not self.method._has_tree and (
            self.network.has_policy or self.self_play.jump_start_simulations
        ):
            raise ValueError("the method beam needs the network 'value', and has no jump start")
        if not self.network.has_policy and self.method._needs_policy:
            raise ValueError(f"{self.method.name} needs a policy, and the network 'value' has none")

    @property
    def _has_expert(self) -> bool:
        return self.expert is not None or bool(self.self_play.expert)

    @property
    def _evaluates(self) -> bool:
        is_long_enough = self.minutes > 0 or self.generations >= self.evaluate_every
        return self.evaluate_every > 0 and is_long_enough

    @property
    def _starts_by_plain_search(self) -> bool:
        """Policy-MCTS starts from the uniform policy, and any tree method may start with a jump."""
        is_asked = self.self_play.jump_start_simulations > 0 or self.method._starts_plain
        is_free = not self.start_from and not self._has_expert
        return is_asked and is_free and isinstance(self.method, TreeMethod)


GROUPS: dict[str, Any] = {
    "self_play": SelfPlay,
    "loss": Loss,
    "optimizer": Adam,
    "fitting": Fitting,
}


def _is_optax(optimizer: Any) -> bool:
    return hasattr(optimizer, "init") and hasattr(optimizer, "update")


def _is_search(expert: Any) -> bool:
    return isinstance(expert, mj.Algorithm | mj.Solver)


def playing_of(recipe: Recipe, network: Any, small: Any) -> Any:
    """How the networks that a recipe trains are played: a `Playing`."""
    from mcts_jax.solvers.playing import ROLLOUT_TEMPERATURE, Playing

    method, has_policy = recipe.method, recipe.network.has_policy
    player, greedy = network, method._greedy_player(network)
    if greedy is not None and greedy.candidates:  # it was trained to draw them, and goes on so
        player = greedy.replace(temperature=ROLLOUT_TEMPERATURE)
    searches = method._searches(network, small, has_policy)
    return Playing(network, player, method.plays_as, searches, has_policy, method.learns_value)
