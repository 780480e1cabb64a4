"""Named runs: the tables of Seify (2020), and runs sized for a CPU."""

import math
from typing import Any, NamedTuple

from mcts_jax.config.options import TrainingConfig


class Preset(NamedTuple):
    config: TrainingConfig
    game: str = "samegame"
    size: str | None = "7x7"


_SMOKE = TrainingConfig(
    generations=2,
    games=32,
    parallel_games=16,
    simulations=4,
    channels=8,
    blocks=1,
    replay_size=1000,
    batch_size=32,
    learning_rate=3e-3,
    half_life=10.0,
    evaluation_games=16,
    evaluate_every=2,
)
_LOOK_AHEAD = TrainingConfig(
    method="look-ahead",
    generations=30,
    games=32_768,
    simulations=50,
    exploration=10.0,
    w_under=16.0,
    replay_size=600_000,
    validation_share=0.01,
    batch_size=1024,
    learning_rate=3e-3,
    half_life=6.0,
    network="value",
    observation="outlook",
    channels=128,
    two_networks=True,
    evaluation_games=512,
    evaluate_every=10,
)
_LOOK_AHEAD_10 = _LOOK_AHEAD.replace(
    generations=40,
    games=16_384,
    candidates=8,
    rollout="tabu",
    exploration=3.0,
    half_life=8.0,
    evaluate_every=0,
)
_LOOK_AHEAD_15 = _LOOK_AHEAD_10.replace(
    generations=160,
    games=8192,
    candidates=6,
    exploration=1.0,
    half_life=32.0,
    channels=64,
    simulations=16,
)
_ALPHAZERO = TrainingConfig(
    method="alphazero",
    generations=15,
    games=512,
    simulations=32,
    exploration=2.5,
    sampled_moves=6,
    policy_target="visits",
    value_target="return",
    value_weight=1.0,
    value_scale=1.0,
    replay_size=20_000,
    batch_size=128,
    epochs=2,
    l2=1e-5,
    evaluation_games=64,
)

_ANY_GAME = TrainingConfig(
    network="automatic",
    generations=20,
    games=1024,
    auxiliary_weight=1.0,
    validation_share=0.0,
    symmetries=True,
    learning_rate=4e-3,
    decay_share=0.6,
    muon=True,
)
_ONE_PLAYER = _ANY_GAME.replace(
    method="policy-iteration",
    games_per_update=16,
    trace_decay=0.8,
    w_under=2.0,
    replay_size=4096,
    reuse=1.0,
    batch_size=32,
    evaluation_games=64,
    full_rate_generations=3,
    symmetries=False,  # they slowed learning on tours of 50 cities
)
_TWO_PLAYERS = _ANY_GAME.replace(
    method="policy-iteration",
    bounded_value=True,
    games_per_update=128,
    random_moves=12,
    trace_decay=0.7,
    value_target="return",  # for another `method`
    replay_size=8192,
    reuse=1.0,
    batch_size=128,
    evaluation_games=128,
)
# Early play seldom finds the bonus for clearing a board, so each block that is left costs a little.
_SAMEGAME_PLANES = _ONE_PLAYER.replace(
    observation="planes",
    symmetries=True,
    full_rate_generations=0,
    value_scale=1000.0,
    generations=320,
    games_per_update=32,
    candidates=6,
    leftover_cost=20.0,
    blocks=4,
    batch_size=64,
    evaluate_every=40,
)
# That bonus is most of a small board's score.
_SMALL_PLANES = _SAMEGAME_PLANES.replace(
    generations=40,
    games=4096,
    games_per_update=128,
    leftover_cost=40.0,
    w_under=8.0,
    evaluate_every=10,
)

_FATES: dict[str, Any] = {"observation": "fates", "channels": 16, "blocks": 2}

# What each tree method changes in the presets of policy iteration, in a game for one player.
_OF_VALUE_TREES = {"simulations": 8, "backup": "max", "value_target": "lambda-return"}
TREE_RECIPES: dict[str, dict[str, Any]] = {
    "gumbel": _OF_VALUE_TREES | {"max_considered": 4},
    "pv-mcts": _OF_VALUE_TREES,
    "alphazero": _OF_VALUE_TREES,
    "mpv-mcts": _OF_VALUE_TREES,
    "policy-mcts": {"simulations": 8, "rollout": "network"},
}

# The thesis's early stopping has no limit on epochs. It does not give the share of root noise, nor
# (outside Table 5.1) how many games run at once.
_TABLE_5_1 = TrainingConfig(
    method="policy-mcts",
    commit="value",
    generations=20,
    games=1000,
    parallel_games=50,
    simulations=100,
    exploration=2.0,
    dirichlet_alpha=0.25,
    policy_target="best",
    replay_size=120_000,
    validation_share=0.1,
    batch_size=32,
    epochs=1000,
    patience=2,
    fresh_weights=True,
    learning_rate=5e-4,
    network="thesis",
    observation="one-hot",
    evaluation_games=500,
)
_LARGE_RUN = _TABLE_5_1.replace(
    generations=100, parallel_games=1024, replay_size=1_500_000, batch_size=256
)
_TABLE_5_4 = {  # games, random and guided simulations, C, α
    "7x7": (10_000, 1500, 100, 30.0, 0.75),
    "10x10": (10_000, 600, 25, 4.0, 0.40),
    "15x15": (5000, 450, 15, 2.0, 0.25),
}
_TABLE_6_1 = _LARGE_RUN.replace(
    method="pv-mcts",
    commit="solution",  # the default, since PV-MCTS has no such option
    games=5000,
    simulations=200,
    jump_start_simulations=5000,
    exploration=5.0,
    dirichlet_alpha=0.75,
    epochs=5,
    patience=0,
    fresh_weights=False,
    l2=1e-4,
)

PRESETS = {
    "smoke": Preset(_SMOKE, size="5x5"),
    "one-player": Preset(_ONE_PLAYER),
    "two-players": Preset(_TWO_PLAYERS, game="gomoku", size="7"),
    "planes-7x7": Preset(_SMALL_PLANES),
    "planes-15x15": Preset(_SAMEGAME_PLANES, size="15x15"),
    "fates-7x7": Preset(_SMALL_PLANES.replace(**_FATES)),
    "fates-15x15": Preset(
        _SAMEGAME_PLANES.replace(**_FATES, games=256, evaluate_every=20), size="15x15"
    ),
    "look-ahead": Preset(_LOOK_AHEAD),
    "look-ahead-10x10": Preset(_LOOK_AHEAD_10, size="10x10"),
    "look-ahead-15x15": Preset(_LOOK_AHEAD_15, size="15x15"),
    "tic-tac-toe": Preset(
        _ALPHAZERO.replace(
            network="dense",
            channels=128,
            games=1024,
            simulations=64,
            dirichlet_alpha=1.0,
            sampled_moves=9,
        ),
        game="tic-tac-toe",
        size=None,
    ),
    "nogo-cpu": Preset(
        _ALPHAZERO.replace(method="mpv-mcts", small_channels=12, epochs=1), game="nogo", size="5"
    ),
    "accelerator": Preset(
        _SAMEGAME_PLANES.replace(
            generations=300,
            games=32_768,
            games_per_update=1024,
            parallel_games=1024,
            replay_size=131_072,
            validation_share=0.01,  # `patience` needs some
            batch_size=1024,
            learning_rate=2e-3,
            channels=128,
            blocks=10,
            bfloat16=True,
            evaluation_games=256,
            evaluate_every=20,
        ),
        size="15x15",
    ),
    "thesis-cpu": Preset(
        _TABLE_5_1.replace(
            **_FATES,
            network="automatic",
            generations=10,
            games=256,
            parallel_games=128,
            simulations=16,
            replay_size=80_000,
            batch_size=128,
            epochs=3,
            patience=1,
            learning_rate=4e-3,
            muon=True,
            evaluation_games=128,
        ),
        size="15x15",
    ),
    "thesis-study": Preset(_TABLE_5_1, size="15x15"),
    **{
        f"thesis-{size}{suffix}": Preset(
            _LARGE_RUN.replace(
                games=games,
                simulations=simulations,
                jump_start_simulations=10_000,
                exploration=c,
                dirichlet_alpha=alpha,
                rollout=rollout,
            ),
            size=size,
        )
        for size, (games, random, guided, c, alpha) in _TABLE_5_4.items()
        for suffix, simulations, rollout in (
            ("", random, "uniform"),
            ("-guided", guided, "network"),
        )
    },
    "thesis-pv": Preset(_TABLE_6_1),
}


def preset(name: str, **changes: Any) -> TrainingConfig:
    """The options of one of `train.py`'s presets, its observation among them.

    Args:
        name: such as "smoke". `preset_game` gives its game.
        **changes: other values for any fields of `TrainingConfig`.

    Returns:
        The options, for `train`.
    """
    return find_preset(name).config.replace(**{"preset": name} | changes)


def samegame_preset(cells: int, method: str | None) -> TrainingConfig:
    """The one for a method whose board is nearest in size. By default it looks ahead."""
    if method in (None, "look-ahead", "beam"):
        by_side = {7: "look-ahead", 10: "look-ahead-10x10", 15: "look-ahead-15x15"}
    else:
        by_side = {7: "fates-7x7", 15: "fates-15x15"}
    return preset(by_side[min(by_side, key=lambda side: abs(math.log(side**2 / cells)))])


def find_preset(name: str) -> Preset:
    if name not in PRESETS:
        raise ValueError(f"there is no preset {name!r}: choose from {', '.join(PRESETS)}")
    return PRESETS[name]
