"""A whole run: generation after generation, each one saved."""

import contextlib
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal

import jax
import numpy as np
from jax.experimental import multihost_utils

from mcts_jax._base import devices
from mcts_jax._base.arrays import default_generator
from mcts_jax._base.files import as_path
from mcts_jax._base.messages import show_progress, warn_unused
from mcts_jax.config.options import OPTIONS, TrainingConfig
from mcts_jax.environment import Environment, States
from mcts_jax.environment.conformance import prepare
from mcts_jax.environment.description import WithObservation, describe_game, has_chosen_observation
from mcts_jax.models.agent import MakeNetwork
from mcts_jax.models.files import MODEL_FILE, read_model
from mcts_jax.models.model import Model, ModelError
from mcts_jax.search.algorithm import Algorithm
from mcts_jax.solvers.protocol import Solver
from mcts_jax.training import methods, reporting, run_folder
from mcts_jax.training.budget import Budget, Termination
from mcts_jax.training.checkpoints import Checkpoints, RunState
from mcts_jax.training.choosing import OwnParts, chosen_options, observed_game, unused_options
from mcts_jax.training.objectives import Objective
from mcts_jax.training.run_folder import FREE_ON_RESUME, SETS, RunError, Settings
from mcts_jax.training.trainer import Trainer

_LOCK_WAIT_SECONDS = 120  # a shared disk frees a dead node's lock only after a while
BEST_MODEL_FILE = "best.safetensors"

Callback = Callable[[dict[str, float], Model], bool | None]


def train(
    env: Environment,
    config: TrainingConfig,
    out: str | Path,
    *,
    instances: States | None = None,
    validation: States | None = None,
    network: MakeNetwork | None = None,
    small_network: MakeNetwork | None = None,
    expert: Solver | Algorithm | Callable[..., Solver | Algorithm] | None = None,
    optimizer: Any = None,
    objective: Objective | None = None,
    resume: bool | Literal["auto"] = False,
    progress: bool = True,
    callback: Callback | None = None,
) -> Model:
    """Trains by expert iteration on all devices. An option without effect gets a warning.

    Args:
        env: any game that has `observe`.
        config: `preset_for(env)`, a `preset`, or any other `TrainingConfig`.
        out: the folder that keeps the run, on a disk or under gs://. It must be empty, unless the
            run is resumed.
        instances: [N ...] states to train on, in place of those that the game deals. The run keeps
            a copy, so it resumes without them.
        validation: [V ...] states that each evaluation plays, and so the best model is chosen on.
            By default they are dealt, or are the first of `instances`.
        network: makes your own Flax module from an `nnx.Rngs`, in place of the configuration's. It
            also gets `observation_shape` and `num_actions` if it has arguments of those names. Or
            it is a Linen module. It maps observations [M ...] to logits [M A] and values [M].
        small_network: likewise, for the methods that have a second network.
        expert: plays the training games in place of the method's own search: a `Solver` or an
            `Algorithm`, or a function that makes one from the network being trained. The option
            `expert` takes a name.
        optimizer: any optax optimiser, in place of Adam.
        objective: makes the targets and the loss, in place of those that the options describe.
        resume: go on from the last whole generation in `out`, up to `generations` or
            `minutes`. "auto" starts the run if there is none, so that a job can be requeued. The
            run keeps its own options, and refuses any that you have set to another value.
        progress: whether to show progress, and a line for each generation.
        callback: is given each generation's metrics and model, once they are saved. Numbers that
            it adds to the metrics are kept with them. If it returns True, the run ends there.

    Returns:
        The model of the last generation, which is also in `out`.

    Raises:
        RunError: if `out` holds something else, or the run cannot go on.
        SystemExit: after SIGTERM, once the run is safe to resume.
    """
    if isinstance(resume, str) and resume != "auto":
        raise ValueError(f'resume must be True, False or "auto", not {resume!r}')
    if not isinstance(config, TrainingConfig):
        raise TypeError(f"expected options such as preset_for(env), not {config!r}")
    for states in (instances, validation):
        prepare(env, states)
    devices.connect_hosts()
    folder, is_auto = as_path(out), resume == "auto"
    resume = run_folder.holds_a_run(folder) if is_auto else bool(resume)
    own = OwnParts(network, small_network, expert, objective, optimizer, instances, validation)
    if resume:
        stored = run_folder.read_settings(folder)
        sets = {
            x: run_folder.kept_set(folder, x, env, getattr(own, x)) for x in SETS if x in stored.own
        }
        own = own._replace(**sets)
        env, config = _resumed(env, config, stored)
        generator = stored.generator
    else:
        first = read_model(config.start_from)[0].config if config.start_from else config
        _warn_of_unused(env, config, own, first)
        config = config.replace(
            policy_target=methods.policy_target(config), network_version=first.network_version
        )
        env, generator = observed_game(env, config), default_generator()
    own_names = [name for name, part in own._asdict().items() if part is not None]
    settings = Settings(describe_game(env), config, own_names, generator)
    run_folder.check_usable(folder, settings, resume)
    reporting.check_tensorboard(config)

    is_visible = progress and devices.is_first_host()
    # A run's keys, and those in its replay, are of the generator that it began with.
    keys = jax.default_prng_impl(generator or default_generator())
    with show_progress(is_visible) as bar, keys:
        display = reporting.Display(bar, is_visible)
        display.start(config)
        trainer = Trainer(env, config, own)
        if config.network == "automatic" and network is None:
            display.reading(env, config)
        state = trainer.first_state(warm=not resume)
        return _run(trainer, state, folder, settings, resume, display, is_auto, callback)


def _resumed(
    env: Environment, config: TrainingConfig, stored: Settings
) -> tuple[Environment, TrainingConfig]:
    """The run's options with the caller's, so a preset that has changed since does not matter."""
    is_same_preset = config.preset and stored.config.preset in ("", config.preset)
    names = [*(chosen_options(env, config) if is_same_preset else OPTIONS), *FREE_ON_RESUME]
    given = {name: getattr(config, name) for name in names}
    given["policy_target"] = given.get("policy_target") or stored.config.policy_target
    observation = given.pop("observation", "")
    if observation not in ("", stored.config.observation):
        env = WithObservation(observation)(env)
    elif not has_chosen_observation(env):
        env = WithObservation(stored.game.get("observation"))(env)
    return env, stored.config.replace(**given)


def _warn_of_unused(
    env: Environment, config: TrainingConfig, own: OwnParts, first: TrainingConfig
) -> None:
    unused, chosen = unused_options(env, config, own), chosen_options(env, config)
    if config.start_from:  # what came with that model is not the caller's choice
        chosen = [name for name in chosen if getattr(config, name) != getattr(first, name)]
    brought = [x for x in ("small_network", "validation") if getattr(own, x) is not None]
    for name in chosen + brought:
        if name in unused:
            warn_unused(name, unused[name], stacklevel=4)


def _run(
    trainer: Trainer,
    state: RunState,
    folder: Path,
    settings: Settings,
    resume: bool,
    display: reporting.Display,
    is_auto: bool,
    callback: Callback | None,
) -> Model:
    config, is_writer, termination = settings.config, devices.is_first_host(), Termination()
    is_warm = not resume
    multihost_utils.sync_global_devices("checked")  # before the first host fills the folder

    def publish(state: RunState, history: list[dict[str, float]]) -> None:
        if is_writer and history:
            model = trainer.model(state, len(history))
            model.save(folder / MODEL_FILE)
            if _is_best_so_far(history):
                model.save(folder / BEST_MODEL_FILE)
            reporting.write_reports(folder, config, history)

    def report(generation: int, stage: str, done: int, total: int) -> None:
        termination.check()
        share = budget.share_done(generation - 1)
        display.advance(share, f"{stage} {done:,}/{total:,} in generation {generation}")

    with termination.listening(), contextlib.ExitStack() as stack:
        if is_writer:
            check_owner = stack.enter_context(
                run_folder.locked(folder, _LOCK_WAIT_SECONDS * is_auto)
            )
            # Another process may have started the run while this one compiled or waited.
            resume = resume or (is_auto and run_folder.holds_a_run(folder))
            run_folder.check_usable(folder, settings, resume)
        if is_writer and not resume:
            run_folder.write_settings(folder, settings)
        checkpoints = stack.enter_context(contextlib.closing(Checkpoints(folder)))
        state, history = checkpoints.restore(state)
        if len(history) > config.generations and not config.minutes:
            raise RunError(
                f"the run already has {len(history)} generations, more than {config.generations}"
            )
        _require_checkpoints(folder, len(history))
        if not history and not is_warm:
            state = trainer.first_state(warm=True)
        if is_writer:
            run_folder.write_settings(folder, settings)
            run_folder.keep_sets(folder, {name: getattr(trainer.own, name) for name in SETS})
        if config.evaluate_every:
            display.note(trainer.evaluations.description)
        history[-1:] = [run_folder.last_metrics(folder, line) | line for line in history[-1:]]
        publish(state, history)

        budget = Budget(config, history)
        while not budget.is_spent(len(history)):
            generation = len(history) + 1
            reporter = functools.partial(report, generation)
            with termination.at_once():
                state, metrics = trainer.run_generation(state, generation, reporter, budget)
            history.append(metrics)
            if is_writer:
                check_owner()
            checkpoints.save(state, history)
            publish(state, history)
            display.generation(metrics, budget.seconds_left(history))
            if callback is None:
                continue
            wants_end = callback(shown := dict(metrics), trainer.model(state, generation))
            added = {name: float(shown[name]) for name in shown if name not in metrics}
            is_ending = devices.on_any_host(bool(wants_end))
            if is_ending and config.evaluate_every and "evaluation_score" not in metrics:
                added |= trainer.evaluations.of_agent(state.train_state.weights, reporter)
            if added:
                metrics |= added
                publish(state, history)
            if is_ending:
                break
    return trainer.model(state, len(history))


def _require_checkpoints(folder: Path, restored: int) -> None:
    """A run may go back by one generation, if the last checkpoint is damaged, but no further."""
    if (path := folder / MODEL_FILE).exists():
        reached = restored + 1
        with contextlib.suppress(ModelError):
            reached = read_model(path)[0].generation
        if not restored or reached > restored + 1:
            raise RunError(
                f"{folder} has lost its last checkpoints, so going on would replace its model by a "
                "less trained one. Bring them back, or start a new run from it by --start-from"
            )


def _is_best_so_far(history: list[dict[str, float]]) -> bool:
    """Of equally good models the later is kept, since a win rate may have stopped at 1."""
    ranks = [
        (line.get("evaluation_solved", 1), np.nan_to_num(line["evaluation_score"]))
        for line in history
        if "evaluation_score" in line
    ]
    return "evaluation_score" in history[-1] and ranks[-1] >= max(ranks)
