"""A whole run: generation after generation, each one saved."""

import contextlib
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal

import jax
from jax.experimental import multihost_utils

from mcts_jax._base import devices
from mcts_jax._base.files import as_path
from mcts_jax._base.keys import default_generator
from mcts_jax._base.progress import show_progress
from mcts_jax._base.warnings import warn_unused
from mcts_jax.environment import Environment, optional
from mcts_jax.environment.conformance import explaining
from mcts_jax.models.agent import MakeNetwork
from mcts_jax.models.files import MODEL_FILE
from mcts_jax.models.games import describe_game
from mcts_jax.models.model import Model
from mcts_jax.recipes.flat import TrainingConfig, flattened
from mcts_jax.recipes.recipe import Adam, Recipe
from mcts_jax.recipes.unused import chosen_options, unused_options
from mcts_jax.search.algorithm import Algorithm
from mcts_jax.solvers.protocol import Solver
from mcts_jax.training import reporting, run_folder
from mcts_jax.training.budget import Budget
from mcts_jax.training.checkpoints import Checkpoints, RunState
from mcts_jax.training.curriculum import is_followed
from mcts_jax.training.games import observed_games
from mcts_jax.training.objectives import Objective
from mcts_jax.training.run_folder import RunError, Settings
from mcts_jax.training.termination import Termination
from mcts_jax.training.trainer import Trainer

_LOCK_WAIT_SECONDS = 120  # a shared disk frees a dead node's lock only after a while
BEST_MODEL_FILE = "best.safetensors"

Callback = Callable[[dict[str, float], Model], bool | None]


def train(
    env: Environment,
    config: TrainingConfig | Recipe,
    out: str | Path,
    *,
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
        config: `preset_for(env)`, a `preset`, a `TrainingConfig`, or a `recipes.Recipe`.
        out: the folder that keeps the run, on a disk or under gs://. It must be empty, unless the
            run is resumed.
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
            `minutes`. "auto" starts the run if there is none, so that a job can be requeued.
        progress: whether to show progress, and a line for each generation.
        callback: is given each generation's metrics and model, once they are saved. If it returns
            True, the run ends there.

    Returns:
        The model of the last generation, which is also in `out`.

    Raises:
        RunError: if `out` holds something else, or the run cannot go on.
        SystemExit: after SIGTERM, once the run is safe to resume.
    """
    if isinstance(resume, str) and resume != "auto":
        raise ValueError(f'resume must be True, False or "auto", not {resume!r}')
    devices.connect_hosts()
    folder, is_auto = as_path(out), resume == "auto"
    resume = run_folder.holds_a_run(folder) if is_auto else bool(resume)
    stored = run_folder.read_settings(folder) if resume else None
    config, recipe = _resolve(config, expert=expert, objective=objective, optimizer=optimizer)
    _warn_of_unused(config, recipe, network, small_network)
    _warn_of_missing_members(env, config, recipe)
    if stored:
        config, recipe = _resolve(stored.reconcile(config), **_own_parts(recipe))
    games = observed_games(env, recipe)
    if stored:
        games = [x for x in games if describe_game(x) == stored.game][:1] or games[:1]

    def settings_for(env: Environment) -> Settings:
        own = [name for name, part in _own_parts(recipe).items() if part is not None]
        return Settings.of_run(describe_game(env), config, own, stored)

    run_folder.check_usable(folder, settings_for(games[0]), resume)
    reporting.check_tensorboard(config)
    is_visible = progress and devices.is_first_host()
    # A run's keys, and those in its replay, are of the generator that it began with.
    generator = (stored and stored.generator) or default_generator()
    with show_progress(is_visible) as bar, jax.default_prng_impl(generator), explaining(env):
        display = reporting.Display(bar, is_visible)
        display.start(config.method)
        trainer, state = _first_that_fits(
            games, lambda env: Trainer(env, recipe, network, small_network), warm=not resume
        )
        settings = settings_for(trainer.env)
        return _run(trainer, state, folder, settings, resume, display, is_auto, callback)


def _resolve(config: TrainingConfig | Recipe, **given: Any) -> tuple[TrainingConfig, Recipe]:
    """The options as they are stored, and as they are used."""
    if not isinstance(config, TrainingConfig | Recipe):
        raise TypeError(f'expected options such as preset("quick"), not {config!r}')
    recipe = config if isinstance(config, Recipe) else config.recipe()
    recipe = recipe.replace(**{name: x for name, x in given.items() if x is not None})
    is_flat = isinstance(config, TrainingConfig) and not isinstance(given["optimizer"], Adam)
    return config if is_flat else flattened(recipe), recipe  # type: ignore[return-value]


def _own_parts(recipe: Recipe) -> dict[str, Any]:
    optimizer = None if isinstance(recipe.optimizer, Adam) else recipe.optimizer
    return {"expert": recipe.expert, "objective": recipe.objective, "optimizer": optimizer}


def _warn_of_unused(config: TrainingConfig, recipe: Recipe, network: Any, small: Any) -> None:
    unused = unused_options(recipe, has_own_network=network is not None)
    for name in chosen_options(config):
        if name in unused:
            warn_unused(name, unused[name], stacklevel=4)
    if small is not None and not config.has_small_network:
        warn_unused("small_network", "the method has only one network", stacklevel=4)


def _warn_of_missing_members(env: Environment, config: TrainingConfig, recipe: Recipe) -> None:
    if "curriculum" in chosen_options(config) and not is_followed(env, recipe.self_play):
        warn_unused("curriculum", f"{type(env).__name__} has no `embed`", stacklevel=4)
    for name, member in (
        ("symmetries", "random_symmetry"),
        ("auxiliary_weight", "auxiliary_targets"),
    ):
        if name in chosen_options(config) and getattr(optional(env), member) is None:
            warn_unused(name, f"{type(env).__name__} has no `{member}`", stacklevel=4)


def _first_that_fits(
    games: list[Environment], make: Callable[[Environment], Trainer], *, warm: bool
) -> tuple[Trainer, RunState]:
    errors = []
    for env in games:
        try:
            return (trainer := make(env)), trainer.first_state(warm=warm)
        except ValueError as error:
            errors.append(error)
    raise errors[0]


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
            model = trainer.model(state, config, len(history))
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
        if not history and not is_warm:
            state = trainer.first_state(warm=True)
        if is_writer and resume:
            run_folder.write_settings(folder, settings)
        publish(state, history)

        budget = Budget(config.recipe(), history)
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
            if callback is not None:
                wants_end = callback(dict(metrics), trainer.model(state, config, generation))
                if devices.on_any_host(bool(wants_end)):
                    break
    return trainer.model(state, config, len(history))


def _is_best_so_far(history: list[dict[str, float]]) -> bool:
    """Of equally good models the later is kept, since a win rate may have stopped at 1."""
    scores = [line["evaluation_score"] for line in history if "evaluation_score" in line]
    return "evaluation_score" in history[-1] and scores[-1] >= max(scores)
