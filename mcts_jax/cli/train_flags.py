"""The flags of `train`."""

import argparse
import dataclasses
from typing import Any, get_args

from mcts_jax.cli.flag_types import add_game_flags, flag_of, path
from mcts_jax.envs.samegame import limits
from mcts_jax.recipes.architectures import ARCHITECTURES
from mcts_jax.recipes.flat import SECTIONS, TrainingConfig
from mcts_jax.recipes.options import options_of
from mcts_jax.recipes.presets import PRESETS

SUMMARY = "Train a network by self-play."
USAGE = "mcts-jax train [--preset NAME] --out DIR [--generations N] [--seed N] [--resume] [...]"
DEFAULT_PRESET = "look-ahead"
GENERAL_PRESET = "quick"  # for any other method or network


def add_to(parser: argparse.ArgumentParser) -> None:
    parser.epilog = f"The defaults are those of the preset {DEFAULT_PRESET}. Others have their own."
    add = parser.add_argument
    add(
        "--preset",
        choices=PRESETS,
        metavar="NAME",
        help=f"game and options to start from: {', '.join(PRESETS)} (default: {DEFAULT_PRESET} "
        f"of the nearest size; one-player or two-players for another game; "
        f"{GENERAL_PRESET} for another method or network)",
    )
    meaning = "folder of the run, on a disk or under gs:// (required)"
    add("--out", type=path, required=True, metavar="DIR", help=meaning)
    add(
        "--resume",
        action="store_true",
        help="go on from the last whole generation in DIR (default: start a new run)",
    )
    add(
        "--start-or-resume",
        action="store_true",
        help="resume if DIR holds a run, and else start it: for a job that may be requeued "
        "(default: off)",
    )
    add(
        "--export",
        type=path,
        metavar="FILE",
        help="at the end, copy the model to this new file (default: no copy)",
    )
    add_game_flags(parser, "the preset's").add_argument(
        "--observation",
        metavar="NAME",
        help="what the network sees; SameGame has "
        f"{', '.join(get_args(limits.Observation))} (default: the preset's)",
    )

    fields = options_of(TrainingConfig)
    del fields["observation"]
    for title, groups in SECTIONS.items():
        section = parser.add_argument_group(title)
        names = [title.removeprefix("the "), *(x for group in groups for x in options_of(group))]
        for name in names:
            if field := fields.pop(name, None):
                section.add_argument(flag_of(name), **_form(field))


def _form(field: dataclasses.Field) -> dict[str, Any]:
    default = getattr(PRESETS[DEFAULT_PRESET].config, field.name)
    shown = ("on" if default else "off") if field.type is bool else default
    meaning, form = field.metadata["help"], dict[str, Any]()
    if field.name == "network":
        meaning += f": {', '.join(ARCHITECTURES)}, or your own Flax module as MODULE:CLASS"
        form = {"metavar": "NAME"}
    elif field.type is bool:
        form = {"action": argparse.BooleanOptionalAction}
    elif get_args(field.type):
        form = {"choices": get_args(field.type)}
    else:
        form = {"type": field.type, "metavar": {int: "N", float: "X"}.get(field.type, "NAME")}  # type: ignore[arg-type]
    return form | {"help": f"{meaning} (default: {'none' if shown == '' else shown})"}
