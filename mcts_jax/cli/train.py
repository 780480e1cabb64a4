"""The `train` command."""

import argparse
import dataclasses
import sys
from pathlib import Path
from typing import Any, get_args

from mcts_jax import catalog, training
from mcts_jax._base import devices
from mcts_jax._base.files import check_writable
from mcts_jax._base.messages import flag_of, say
from mcts_jax.cli import own_code
from mcts_jax.cli.flags import add_game_flags, flag, game_of, path, switch
from mcts_jax.config.options import OPTIONS, TrainingConfig
from mcts_jax.config.presets import PRESETS, find_preset
from mcts_jax.environment import Environment
from mcts_jax.environment.state_files import load_states
from mcts_jax.models.files import MODEL_FILE, read_model
from mcts_jax.training import run_folder

_SECTIONS = {  # by their first options
    "seed": "the run",
    "method": "the method",
    "games": "self-play",
    "network": "the network",
    "value_weight": "learning",
}


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.usage = "mcts-jax train [--preset NAME] --out DIR [--generations N] [--resume] [...]"
    parser.epilog = (
        "An option that you do not give is the resumed run's, the preset's, or that of the model "
        "that the run starts from. DIR/config.json lists the options that a run has."
    )
    add = parser.add_argument
    meaning = f"game and options to start from: {', '.join(PRESETS)}"
    add("--preset", **flag(meaning, "chosen by the game, its size and --method", metavar="NAME"))
    meaning = "folder of the run, on a disk or under gs:// (required)"
    add("--out", type=path, required=True, metavar="DIR", help=meaning)
    add("--resume", **switch("go on from the last whole generation in DIR"))
    meaning = "resume if DIR holds a run, and else start it: for a job that may be requeued"
    add("--start-or-resume", **switch(meaning))
    meaning = "at the end, copy the model to this new file"
    add("--export", **flag(meaning, "no copy", type=path, metavar="FILE"))
    meaning = "an .npz file of states to train on"
    add("--instances", **flag(meaning, "the game deals them", type=path, metavar="FILE"))
    meaning = "an .npz file of states that each evaluation plays"
    add("--validation", **flag(meaning, "the first instances", type=path, metavar="FILE"))
    add_game_flags(parser, "the preset's, or else samegame on 7x7")
    for name, field in OPTIONS.items():
        if name in _SECTIONS:
            section = parser.add_argument_group(_SECTIONS[name])
        section.add_argument(flag_of(name), **_form(field))


def _form(field: dataclasses.Field) -> dict[str, Any]:
    kind: Any = field.type
    meaning, choices = field.metadata["help"], [x for x in get_args(kind) if x]
    if field.name == "network":
        meaning += f": {', '.join(choices)}, or your own Flax module as MODULE:CLASS"
        return {"help": meaning, "metavar": "NAME"}
    if choices:
        return {"help": meaning, "choices": choices}
    if kind is bool:
        return {"help": meaning, "action": argparse.BooleanOptionalAction}
    return {"help": meaning, "type": kind, "metavar": {int: "N", float: "X"}.get(kind, "NAME")}


def run(options: argparse.Namespace) -> int:
    typed = {name: getattr(options, name) for name in OPTIONS if getattr(options, name) is not None}
    if "generations" in typed:
        typed.setdefault("minutes", 0.0)
    own = {}
    if own_code.names_own_code(options.network):
        own["network"] = own_code.load_function(typed.pop("network"))
    if own_code.names_own_code(options.expert):
        own["expert"] = own_code.load_solver(typed.pop("expert"))
    if options.export:
        _check_export(options.export)

    env, config = _game_and_options(options, typed)
    own |= {
        x: load_states(getattr(options, x), env) for x in run_folder.SETS if getattr(options, x)
    }
    resume: Any = "auto" if options.start_or_resume else options.resume
    model = training.train(env, config, options.out, resume=resume, **own)
    if devices.is_first_host():
        if options.export:
            _check_export(options.export)  # it may be one that the run has written
            model.save(options.export)
        say(f"The model is in {options.export or options.out / MODEL_FILE}", sys.stdout)
    return 0


def _check_export(file: Path) -> None:
    check_writable(file)
    if file.exists():
        raise ValueError(f"{file} already exists: choose another file for --export")


def _game_and_options(
    options: argparse.Namespace, typed: dict[str, Any]
) -> tuple[Environment, TrainingConfig]:
    """Those of the stored run, of a preset, or of `preset_for`; and then the typed flags."""
    is_resumed = run_folder.holds_a_run(options.out) if options.start_or_resume else options.resume
    if is_resumed:
        stored = run_folder.read_settings(options.out)
        if options.preset and stored.config.preset not in ("", options.preset):
            raise ValueError(f"the run's preset is {stored.config.preset}, not {options.preset}")
        # Without a preset's name, `train` compares every option with the run's.
        return game_of(options, stored.game), stored.config.replace(preset="", **typed)
    if options.preset:
        _, game, size = find_preset(options.preset)
        env = game_of(options, catalog.describe(game, size), is_stored=False)
        return env, training.preset(options.preset, **typed)
    if options.start_from:
        env = game_of(options, read_model(options.start_from)[0].described_game)
    else:
        env = game_of(options, catalog.describe("samegame", "7x7"), is_stored=False)
    return env, training.preset_for(env, **typed)
