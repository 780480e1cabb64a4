"""The `train` command."""

import argparse
import dataclasses

from mcts_jax import _devices as devices
from mcts_jax._files import check_writable
from mcts_jax.cli import games
from mcts_jax.training import run_folder
from mcts_jax.training.config import TrainingConfig
from mcts_jax.training.loop import train
from mcts_jax.training.presets import PRESETS


def run(options: argparse.Namespace) -> int:
    stored = run_folder.read_settings(options.out) if options.resume else None
    if stored and options.preset is None:
        game, config = stored
    else:
        preset = PRESETS[options.preset or "quick"]
        game, config = games.describe(preset.game, preset.size), preset.config
        if preset.observation:
            game = game | {"observation": preset.observation}
        if stored:  # the total and the seed are the run's own, whatever its preset
            config = dataclasses.replace(
                config, generations=stored[1].generations, seed=stored[1].seed
            )
    names = (field.name for field in dataclasses.fields(TrainingConfig))
    changes = {name: getattr(options, name) for name in names if getattr(options, name) is not None}
    config = dataclasses.replace(config, **changes)
    env = games.build(games.with_flags(game, options))
    if options.export:
        check_writable(options.export)
        if options.export.exists():
            raise ValueError(f"{options.export} exists, and is not overwritten")

    model = train(env, config, options.out, resume=options.resume)
    if devices.is_first_host():
        if options.export:
            model.save(options.export)
        print(f"The model is in {options.export or options.out / run_folder.MODEL_FILE}")
    return 0
