"""The options of a training run. Each is declared once, with its default, meaning and range."""

import dataclasses
import math
from typing import Any, Literal, Self, get_args, get_origin

MethodName = Literal[
    "gumbel",
    "policy-mcts",
    "pv-mcts",
    "alphazero",
    "mpv-mcts",
    "beam",
    "look-ahead",
    "policy-iteration",
]
NetworkName = Literal["automatic", "residual", "thesis", "dense", "value", "moves"]
GUIDES = ("network", "small-network")  # the values of `rollout` that name a network


def _option(default: Any, meaning: str, *, low: float = 0, high: float = math.inf) -> Any:
    return dataclasses.field(default=default, metadata={"help": meaning, "range": (low, high)})


@dataclasses.dataclass(frozen=True, kw_only=True)
class TrainingConfig:
    """Everything that decides a run of `train`. Each option is also a flag of `train.py`.

    Start from `preset_for(env)` or from a `preset`. The defaults here serve only as their base.

    Attributes:
        preset: the name of the preset that it came from, if any.
        network_version: of the network "automatic". A run keeps that of the model it starts from.
    """

    preset: str = dataclasses.field(default="", compare=False)
    network_version: int = 2

    seed: int = _option(0, "seed of the boards, the noise and the first weights", high=2**31 - 1)
    generations: int = _option(20, "generations in the whole run", low=1)
    minutes: float = _option(0.0, "length of the whole run, in place of a number of generations")
    start_from: str = _option("", "a model whose weights the run starts with")
    observation: str = _option("", "which of the game's observations the network reads")
    evaluation_games: int = _option(256, "fixed boards that an evaluation plays", low=1)
    evaluate_every: int = _option(5, "generations between evaluations; 0 for none")
    tensorboard: bool = _option(False, "also write the metrics for TensorBoard")

    method: MethodName = _option("gumbel", "the search that the network is trained for")
    leaves: int = _option(1, "leaves in flight on each tree", low=1)
    policy_target: Literal["", "best", "visits", "improved"] = _option(
        "",
        "what the policy learns, if not the method's own target: the move played, the visit "
        "counts, or Gumbel's improved policy, which also makes the search select as Gumbel's does",
    )
    max_considered: int = _option(16, "root actions that Gumbel search considers", low=1)
    prior_temperature: float = _option(
        1.0, "temperature of the search's priors; above 1 flattens them", low=1e-6
    )
    rollout: str = _option(
        "uniform",
        "policy of rollouts or of candidates: one of the game's, or for policy-mcts 'network' or "
        "'small-network' to sample that network",
    )
    exploration: float = _option(2.0, "exploration constant C of PUCT")
    dirichlet_alpha: float = _option(0.75, "concentration α of PUCT's root noise", low=1e-6)
    dirichlet_fraction: float = _option(0.25, "share of that noise in the root's priors", high=1)
    commit: Literal["solution", "value"] = _option(
        "solution",
        "the move that policy-mcts plays in training: the next of the best game found, or that of "
        "highest value",
    )
    backup: Literal["mean", "max"] = _option(
        "mean", "whether a node's value is the mean of its returns, or that of its best line"
    )
    large_share: float = _option(0.125, "evaluations by the large network per simulation", high=1)
    trace_decay: float = _option(0.9, "λ of the λ-returns that the value learns", high=1)
    leftover_cost: float = _option(0.0, "what a training game loses for each unit of `leftover`")
    candidates: int = _option(
        0, "moves that are drawn and tried at a step; 0 for all, or with policy-iteration 4"
    )
    two_networks: bool = _option(False, "also train a small network, for mpv-mcts")

    games: int = _option(1024, "self-play games per generation", low=1)
    games_per_update: int = _option(
        0, "games after which the network learns again; 0 for a whole generation"
    )
    parallel_games: int = _option(256, "games under way at once, over all devices", low=1)
    simulations: int = _option(16, "simulations per move", low=1)
    jump_start_simulations: int = _option(
        0, "simulations per move of a first generation by plain MCTS; 0 for none"
    )
    sampled_moves: int = _option(0, "opening moves that are sampled from the search's policy")
    random_moves: int = _option(0, "each training game opens with up to this many random moves")
    value_target: Literal["return", "best-q", "lambda-return"] = _option(
        "best-q",
        "what the value learns: the rest of the game's score, the search's highest Q, or a mix",
    )
    expert: str = _option(
        "",
        "a method of evaluate.py, or your own solver as MODULE:CLASS, that plays the training "
        "games instead",
    )
    expert_model: str = _option("", "a model that this expert plays, if not the one in training")
    curriculum: str = _option(
        "",
        "boards to train on in turn, as SIZE or SIZE/COLORS, with + for a mix; the last stay: "
        "7x7/4,10x10,15x15/4+15x15/5",
    )
    stage_generations: int = _option(5, "generations of each stage of the curriculum", low=1)

    network: NetworkName = _option("residual", "the network's architecture")
    channels: int = _option(32, "filters per convolution, or units per dense layer", low=1)
    blocks: int = _option(2, "residual blocks, or dense layers")
    small_channels: int = _option(8, "channels of the small network", low=1)
    small_blocks: int = _option(1, "blocks of the small network")
    value_scale: float = _option(0.0, "the size of a large value; 0 learns it from the targets")
    bounded_value: bool = _option(False, "keep values within twice value_scale, as suits wins")
    bfloat16: bool = _option(False, "compute in bfloat16, while the weights stay in 32 bits")

    value_weight: float = _option(0.0, "weight of the value loss; 0 for 16 / (largest target)²")
    w_under: float = _option(1.0, "weight of a value that is below its target")
    w_over: float = _option(1.0, "weight of a value that is above its target")
    auxiliary_weight: float = _option(0.0, "weight of the loss of a game's auxiliary targets")
    l2: float = _option(0.0, "weight of the sum of squared network weights")
    learning_rate: float = _option(2e-3, "the learning rate")
    half_life: float = _option(0.0, "generations in which the learning rate halves; 0 for never")
    full_rate_generations: int = _option(
        0, "generations after which the rate falls as 1 / √generation; 0 for never"
    )
    decay_share: float = _option(0.0, "last share of the run, in which the rate falls to 0", high=1)
    muon: bool = _option(False, "train the hidden layers by Muon, which learns faster than Adam")
    replay_size: int = _option(100_000, "positions in the replay buffer", low=1)
    validation_share: float = _option(0.05, "share of new positions that is held out", high=0.5)
    batch_size: int = _option(256, "positions per step, over all devices", low=1)
    epochs: int = _option(1, "most passes over the replay buffer per generation", low=1)
    reuse: float = _option(0.0, "positions to learn from for each new one; 0 for the whole replay")
    symmetries: bool = _option(False, "learn from the game's `random_symmetry` of each position")
    patience: int = _option(
        0, "epochs without a lower validation loss that end a generation; 0 never stops early"
    )
    fresh_weights: bool = _option(False, "start each generation from random weights")

    def __post_init__(self) -> None:
        for name, field in OPTIONS.items():
            _check(field, getattr(self, name))
        if self.has_guide and self.method != "policy-mcts":
            raise ValueError(f"rollout {self.rollout!r} needs the method policy-mcts")
        if self.method == "beam" and (self.learns_policy or self.jump_start_simulations):
            raise ValueError("the method beam needs the network 'value', and has no jump start")
        if self.method in ("policy-mcts", "mpv-mcts") and not self.learns_policy:
            raise ValueError(f"{self.method} needs a policy, and the network 'value' has none")
        if self.patience and not self.validation_share:
            raise ValueError("patience needs a validation_share above 0")

    def replace(self, **changes: Any) -> Self:
        """A copy with other values for some options.

        Args:
            **changes: the new values, by name.

        Returns:
            The copy.
        """
        return dataclasses.replace(self, **changes)

    @property
    def has_guide(self) -> bool:
        """Whether rollouts sample a network."""
        return self.rollout in GUIDES

    @property
    def has_small_network(self) -> bool:
        """Whether the method has a second network."""
        if self.method == "look-ahead":
            return self.two_networks
        return self.method == "mpv-mcts" or self.rollout == "small-network"

    @property
    def learns_policy(self) -> bool:
        """Whether the network has a policy head."""
        return self.network != "value"

    @property
    def learns_value(self) -> bool:
        """Whether the method trains a value."""
        return self.method != "policy-mcts"

    @property
    def updates(self) -> list[int]:
        """The games before each update of a generation."""
        most = self.games_per_update or self.games
        return [min(most, self.games - played) for played in range(0, self.games, most)]

    @property
    def evaluates(self) -> bool:
        """Whether the run is long enough to be evaluated before its end, and so has baselines."""
        is_long_enough = self.minutes > 0 or self.generations >= self.evaluate_every
        return self.evaluate_every > 0 and is_long_enough


OPTIONS = {field.name: field for field in dataclasses.fields(TrainingConfig) if field.metadata}
TrainingConfig.__doc__ = (TrainingConfig.__doc__ or "").rstrip() + "".join(
    f"\n        {name}: {field.metadata['help']}." for name, field in OPTIONS.items()
)


def _check(field: dataclasses.Field, value: Any) -> None:
    kind: Any = field.type
    low, high = field.metadata["range"]
    if get_origin(kind) is Literal:
        if value not in get_args(kind):
            allowed = ", ".join(filter(None, get_args(kind)))
            raise ValueError(f"{field.name} must be one of {allowed}: {value!r}")
    elif not isinstance(value, int | float if kind is float else kind):
        raise ValueError(f"{field.name} must be of type {kind.__name__}, not {value!r}")
    elif kind is not str and not (low <= value <= high and math.isfinite(value)):
        allowed = f"at least {low}" if high == math.inf else f"from {low} to {high}"
        raise ValueError(f"{field.name} must be {allowed}, not {value}")
