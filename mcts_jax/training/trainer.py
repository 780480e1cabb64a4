"""One generation of expert iteration: play games, learn from them, and evaluate."""

import dataclasses
import functools
import json
import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float, PRNGKeyArray

from mcts_jax import environment
from mcts_jax._base import devices
from mcts_jax._base.arrays import bytes_of
from mcts_jax._base.devices import AXIS, REPLICATED, SHARDED
from mcts_jax._base.pytree import take
from mcts_jax.config.options import TrainingConfig
from mcts_jax.environment import Environment, States
from mcts_jax.environment.description import describe_game
from mcts_jax.environment.instance import batch_size
from mcts_jax.models import agent
from mcts_jax.models import agent as agents
from mcts_jax.models.agent import SCALE, Weights
from mcts_jax.models.files import load_model
from mcts_jax.models.interface import Interface, one_observation
from mcts_jax.models.model import About, Model
from mcts_jax.models.play import describe_play
from mcts_jax.networks.automatic import AutomaticNetwork
from mcts_jax.search.moves.network import apply
from mcts_jax.solvers.protocol import require_memory
from mcts_jax.solving.memory import least_device_memory
from mcts_jax.training import methods
from mcts_jax.training.budget import Budget
from mcts_jax.training.checkpoints import RunState
from mcts_jax.training.choosing import NO_PARTS, OwnParts
from mcts_jax.training.learner import Learner
from mcts_jax.training.objectives import Objective, objective_of
from mcts_jax.training.players import Evaluations, Metrics, Players, Report, share_solved
from mcts_jax.training.replay import NewSamples, Replay
from mcts_jax.training.run_folder import RunError
from mcts_jax.training.self_play import Played, Request
from mcts_jax.training.starts import Curriculum

_LATER_UPDATES = 2**20  # keeps their keys apart from those that the first one splits off
_CALIBRATED = 512  # positions by which a network scales its inputs
_PROBED = 64  # positions on which a module of the user's shows the size of its values
_SPARE_INSTANCES = 1.25  # since each growth of their table compiles the learner again


class _Update(NamedTuple):
    generation: int
    number: int  # within its generation
    games: int
    share_done: float  # of the whole run


class Trainer:
    """The compiled parts of a run. It touches no file but the models that its options name."""

    def __init__(self, env: Environment, config: TrainingConfig, own: OwnParts = NO_PARTS) -> None:
        self.env, self._config, self.own = env, config, own
        self._learns_scale = agents.learns_scale(config)
        interface = Interface.of_game(env, has_auxiliary=config.auxiliary_weight > 0)
        self._about = About(
            config=config,
            game=json.dumps(describe_game(env)),
            play=describe_play(functools.partial(methods.play_of, env, config)),
            interface=interface,
            has_own_network=own.network is not None or own.small_network is not None,
            generation=0,
        )
        make_agent = agents.agent_maker(
            config, interface, own.network, own.small_network, one_observation(env)
        )
        objective = own.objective or objective_of(config, has_expert=own.has_expert(config))
        if not isinstance(objective, Objective):
            raise TypeError(f"objective must be an Objective, not {objective!r}")
        self.learner = Learner(env, config, objective, make_agent, own.optimizer)
        self._instances = devices.place(own.instances)
        config, judged = _with_validation(env, config, own)
        self.players = Players(env, config, objective, lambda x: self._model(x.weights), own)
        self.evaluations = Evaluations(env, config, self.players, devices.place(judged))
        self._curriculum = Curriculum(env, config)
        add = functools.partial(Replay.add, validation_share=config.validation_share)
        self.add = devices.sharded_jit(
            add, (SHARDED, SHARDED, REPLICATED), SHARDED, donate_argnums=0
        )
        self._count_instances = devices.sharded_jit(_most_instances, (SHARDED,), REPLICATED)
        self._next_scale = devices.sharded_jit(
            self._learnt_scale, (REPLICATED, SHARDED), REPLICATED
        )

    def first_state(self, *, warm: bool) -> RunState:
        """With `warm`, it has the weights of `start_from`."""
        config = self._config
        key, weights_key = jax.random.split(jax.random.key(config.seed))
        train_state = self.learner.new_state(weights_key)
        if warm and config.start_from:
            weights = devices.place(self._starting_weights(train_state.weights))
            train_state = train_state._replace(weights=weights)
        # Tracing now shows a game or network that does not fit before anything is written.
        request = Request(
            train_state.weights, key, key, config.updates[0], 1.0, instances=self._instances
        )
        self._require_memory(request, replay=None)  # a tree of billions cannot even be traced
        self.players.first.shapes(request)
        if config.evaluate_every:
            self.players.evaluation.shapes(request)
        empty = functools.partial(
            Replay.empty,
            self.players.training.shapes(request).new,
            config.replay_size,
            config.validation_share,
            jax.device_count(),
        )
        self._require_memory(request, jax.eval_shape(empty))
        replay = devices.sharded_jit(empty, (), SHARDED)()
        return RunState(train_state, replay, devices.place(jax.random.key_data(key)))

    def _require_memory(self, request: Request, replay: Replay | None) -> None:
        """The error names the option behind most of what is needed."""
        parts = self._bytes_needed(request, replay)
        largest = max(parts, key=parts.__getitem__)
        advice = f"lower --{largest.replace('_', '-')}, or `{largest}` in Python"
        require_memory(sum(parts.values()), least_device_memory(), "training", advice)

    def _bytes_needed(self, request: Request, replay: Replay | None) -> dict[str, float]:
        """What a device must hold at once, by the option that decides each part."""
        loops = (self.players.first, self.players.training)
        records, searches = map(max, zip(*(x.bytes_held(request) for x in loops), strict=True))
        games = "games_per_update" if self._config.games_per_update else "games"
        parts = {"replay_size": bytes_of(replay), games: records}
        # A run plays and learns in turn, so only the larger of the two counts.
        learning = 0 if replay is None else self.learner.activation_bytes(request.weights, replay)
        if learning > searches:
            return parts | {"batch_size": learning}
        return parts | {"parallel_games": searches}

    def run_generation(
        self, state: RunState, generation: int, report: Report, budget: Budget | None = None
    ) -> tuple[RunState, Metrics]:
        """A run that is out of time ends its generation early, and evaluates."""
        config, first_weights = self._config, state.train_state.weights
        budget, updates = budget or Budget(config, []), config.updates
        metrics: Metrics = {"generation": generation}
        earlier_games = (generation - 1) * config.games
        if generation == 1 and self.players.first is not self.players.training:
            metrics["jump_start"] = True

        key = jax.random.fold_in(jax.random.wrap_key_data(jax.device_get(state.key)), generation)
        done: list[Metrics] = []
        for number, games in enumerate(updates):
            share_done = budget.share_done(generation - 1 + number / len(updates))
            update = _Update(generation, number, games, share_done)
            own_key = jax.random.fold_in(key, _LATER_UPDATES + number) if number else key
            state, measured = self._update(state, update, own_key, report)
            done.append(measured)
            if is_last := budget.is_out_of_time():
                break
        metrics |= _summary(done, updates[: len(done)])
        metrics |= share_solved(self.env, "solved", metrics.pop("solved"))
        metrics["games"] = earlier_games + sum(updates[: len(done)])
        metrics["replay_size"] = state.replay.training.total

        is_due = config.evaluate_every and generation % config.evaluate_every == 0
        is_due = is_due and budget.affords_evaluation()
        if generation == 1 and config.evaluates and not is_last:
            metrics |= self._baselines(first_weights, report, budget)
        if is_due or (config.evaluate_every and budget.is_spent(generation)):
            with budget.evaluating():
                metrics |= self.evaluations.of_agent(state.train_state.weights, report)
        return state, metrics | budget.end_generation()

    def _baselines(self, first_weights: Weights, report: Report, budget: Budget) -> Metrics:
        """Those that the budget has time for."""
        metrics: Metrics = {}
        with budget.baseline(report) as report_in_time:
            with budget.evaluating():
                metrics |= self.evaluations.of_agent(first_weights, report_in_time, "untrained")
            metrics |= self.evaluations.of_plain_search(first_weights, report_in_time)
        return metrics

    def _update(
        self, state: RunState, update: _Update, key: PRNGKeyArray, report: Report
    ) -> tuple[RunState, Metrics]:
        """Plays some games, and learns."""
        board_key, search_key, replay_key, fit_key = jax.random.split(key, 4)
        train_state, began = state.train_state, time.perf_counter()
        stage = self._curriculum.stage(update.generation)
        request = Request(
            train_state.weights, board_key, search_key, update.games, 1.0, stage, self._instances
        )
        in_use = 0 if state.replay.instances is None else self._count_instances(state.replay)
        played = self._play(request, update, report)
        self_play_seconds = time.perf_counter() - began

        # From here to the last step of learning, the host reads nothing new from the devices.
        replay = self._with_room(state.replay, int(in_use), played.new, played.moves / update.games)
        replay = self.add(replay, played.new, replay_key)
        if not played.moves and not replay.training.total:
            raise RunError(
                "every game was over before its first move, so there is nothing to learn"
            )
        weights = train_state.weights
        if update.generation == 1 and update.number == 0 and not self._config.start_from:
            weights = self._with_input_scales(weights, replay)
        if self._learns_scale:
            weights = weights | {SCALE: self._next_scale(weights, replay)}
        trained, losses = self.learner.fit(
            train_state._replace(weights=weights),
            replay,
            fit_key,
            update.generation,
            report if len(self._config.updates) == 1 else lambda *_: None,
            new_positions=played.moves,
            share_done=update.share_done,
        )
        metrics = {
            "mean_score": float(played.mean_score),
            "solved": int(played.solved) / update.games,
            "busy": float(played.busy),
            "self_play_seconds": self_play_seconds,
        }
        return RunState(trained, replay, state.key), metrics | losses

    def _play(self, request: Request, update: _Update, report: Report) -> Played:
        player = self.players.first if update.generation == 1 else self.players.training
        earlier = update.number * self._config.games_per_update

        def report_games(ended: int, moves: int) -> None:
            # A jump start searches so long that its first game may take many minutes.
            is_jump = player is not self.players.training
            stage = f"jump start, {moves:,} moves made, games" if is_jump else "self-play"
            report(stage, earlier + ended, self._config.games)

        return player(request, report_games)

    def model(self, state: RunState, generation: int) -> Model:
        return self._model(_on_this_host(state.train_state.weights), generation)

    def _model(self, weights: Weights, generation: int = 0) -> Model:
        about = dataclasses.replace(self._about, generation=generation)
        return Model(*self._agent(weights).scaled(), about)

    def _agent(self, weights: Weights) -> agents.Agent:
        return agents.with_weights(self.learner.abstract_agent, weights)

    def _with_room(
        self, replay: Replay, in_use: int, new: NewSamples, mean_length: float
    ) -> Replay:
        """How many games the replay spans depends on their length, so it grows to hold them."""
        if replay.instances is None:
            return replay
        games = batch_size(new.instances) // jax.device_count()
        needed = in_use + games
        if needed <= batch_size(replay.instances) // jax.device_count():
            return replay
        capacity = sum(queue.capacity for queue in replay.queues)
        rows = int(_SPARE_INSTANCES * max(needed, capacity / max(mean_length, 1) + 2 * games))
        return devices.sharded_jit(lambda x: x.with_rows(rows), (SHARDED,), SHARDED)(replay)

    def _with_input_scales(self, weights: Weights, replay: Replay) -> Weights:
        def calibrated(weights: Weights, replay: Replay) -> Weights:
            queue, agent = replay.training, self._agent(weights)
            rows = jnp.arange(min(_CALIBRATED, queue.capacity)) % jnp.maximum(queue.size[0], 1)
            observe = environment.member(self.env, "observe", "training")
            observations = jax.vmap(observe)(replay.states_of(take(queue.samples, rows)))
            for _, module in nnx.iter_graph(agent):
                if isinstance(module, AutomaticNetwork):
                    module.calibrate(observations, AXIS)
            return agents.weights_of(agent)

        if not set(self.learner.scale_names) - {SCALE}:
            return weights
        return devices.sharded_jit(calibrated, (REPLICATED, SHARDED), REPLICATED)(weights, replay)

    def _learnt_scale(self, weights: Weights, replay: Replay) -> Float[Array, ""]:
        largest = jax.lax.pmax(replay.largest_targets(), AXIS).get("value")
        if largest is None:  # an objective with no such target knows its own scale
            return jnp.float32(1)
        if self.own.network is None:
            return agent.next_scale(weights[SCALE], largest)
        output = self._largest_output(weights, replay)
        return agent.next_own_scale(weights[SCALE], largest, output)

    def _largest_output(self, weights: Weights, replay: Replay) -> jax.Array:
        some = replay.states_of(take(replay.training.samples, slice(_PROBED)))
        values = apply(self._agent(weights).network, self.env, some)[1]
        in_use = jnp.arange(len(values)) < replay.training.size
        return jax.lax.pmax(jnp.where(in_use, abs(values), 0).max(), AXIS)

    def _starting_weights(self, fresh: Weights) -> Weights:
        source, (network, small, *_) = self._config.start_from, self.own
        model = load_model(source, network=network, small_network=small)
        model.check_plays(self.env)
        old, scale = model.config, self._config.value_scale
        weights, learnt_scale = agents.stored_weights(model.network, model.small_network)
        if self._learns_scale:
            fixed = old.value_scale if network is None else 0
            weights[SCALE] = jnp.float32(fixed or learnt_scale)
        weights = agents.resized_like(weights, fresh)
        are_scales_fixed = scale != 0 and old.value_scale != 0
        if not agents.same_shapes(weights, fresh) or (
            are_scales_fixed and scale != old.value_scale
        ):
            raise RunError(
                f"{source} cannot start this run, because its networks differ: "
                f"it is {old.method} with network {old.network}, channels {old.channels}, "
                f"blocks {old.blocks} and value_scale {old.value_scale}"
            )
        return weights


def _with_validation(
    env: Environment, config: TrainingConfig, own: OwnParts
) -> tuple[TrainingConfig, States | None]:
    """The states that an evaluation plays, unless they are dealt, and options with their number."""
    sets = [states for states in (own.validation, own.instances) if states is not None]
    if not sets:
        return config, None
    if not all(map(batch_size, sets)):
        raise ValueError("a set of instances must have at least one state")
    if own.instances is not None and config.curriculum:
        raise ValueError("give instances or a curriculum, not both")
    if own.validation is not None and environment.has_two_players(env):
        raise ValueError(
            "a game for two players is evaluated by a match, and has no validation set"
        )
    judged = take(sets[0], slice(config.evaluation_games if own.validation is None else None))
    return config.replace(evaluation_games=batch_size(judged)), judged


def _summary(updates: list[Metrics], games: list[int]) -> Metrics:
    """The means over a generation's updates, and the sum of their times."""
    if len(updates) == 1:
        return updates[0]
    means = {x: float(np.average([y[x] for y in updates], weights=games)) for x in updates[0]}
    if solved := [
        (x["mean_score"], x["solved"] * y)
        for x, y in zip(updates, games, strict=True)
        if x["solved"]
    ]:
        scores, counts = np.transpose(solved)
        means["mean_score"] = float(np.average(scores, weights=counts))
    return means | {"self_play_seconds": sum(x["self_play_seconds"] for x in updates)}


def _most_instances(replay: Replay) -> jax.Array:
    return jax.lax.pmax(replay.rows_in_use().sum(), AXIS)


def _on_this_host(weights: Weights) -> Any:
    return jax.device_put(jax.device_get(weights))
