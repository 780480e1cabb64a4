"""One generation of expert iteration: play games, learn from them, and evaluate."""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcts_jax import algorithms, environment
from mcts_jax._base import devices
from mcts_jax._base.defaults import OPENING_MOVES
from mcts_jax._base.devices import AXIS, REPLICATED, SHARDED
from mcts_jax._base.pytree import take
from mcts_jax.environment import Environment
from mcts_jax.environment.instance import batch_size
from mcts_jax.match import Player, play_match
from mcts_jax.models import agent as agents
from mcts_jax.models.agent import SCALE, MakeNetwork, Weights
from mcts_jax.models.files import load_model
from mcts_jax.models.games import describe_game
from mcts_jax.models.model import Model
from mcts_jax.models.observations import one_observation, parts_of
from mcts_jax.recipes.flat import TrainingConfig
from mcts_jax.recipes.recipe import Recipe
from mcts_jax.search.moves.network import apply
from mcts_jax.training import value_scale
from mcts_jax.training.checkpoints import RunState
from mcts_jax.training.curriculum import Curriculum
from mcts_jax.training.learner import Learner, largest_targets
from mcts_jax.training.objectives import objective_of
from mcts_jax.training.players import Players
from mcts_jax.training.replay import NewSamples, Replay
from mcts_jax.training.run_folder import RunError
from mcts_jax.training.self_play import Request, games_per_device

_EVALUATION_SEED = 2**31 - 2  # the same boards for every run, so that runs compare
_PROBED = 64  # positions on which a module of the user's shows the size of its values
_SPARE_INSTANCES = 1.25  # since each growth of their table compiles the learner again


class Trainer:
    """The compiled parts of a run. It touches no file but the models that its recipe names."""

    def __init__(
        self,
        env: Environment,
        recipe: Recipe,
        network: MakeNetwork | None = None,
        small_network: MakeNetwork | None = None,
    ) -> None:
        self.env, self._recipe = env, recipe
        self._custom = {"network": network, "small_network": small_network}
        self._observation = one_observation(env)
        self._learns_scale = recipe.method.learns_value and not recipe.network.value_scale
        make_agent = agents.agent_maker(
            recipe, self._observation, env.num_actions, network, small_network, self._learns_scale
        )
        objective = objective_of(recipe)
        self.learner = Learner(env, recipe, objective, make_agent)
        self.players = Players(env, recipe, objective, lambda x: self._agent(x.weights).scaled())
        self._curriculum = Curriculum(env, recipe.self_play)
        add = functools.partial(Replay.add, validation_share=recipe.fitting.validation_share)
        self.add = devices.sharded_jit(
            add, (SHARDED, SHARDED, REPLICATED), SHARDED, donate_argnums=0
        )
        self._count_instances = devices.sharded_jit(_most_instances, (SHARDED,), REPLICATED)

    def first_state(self, *, warm: bool) -> RunState:
        """With `warm`, it has the weights of `start_from`."""
        recipe = self._recipe
        key, weights_key = jax.random.split(jax.random.key(recipe.seed))
        train_state = self.learner.new_state(weights_key)
        if warm and recipe.start_from:
            weights = devices.place(self._starting_weights(train_state.weights))
            train_state = train_state._replace(weights=weights)
        # Tracing now shows a game or network that does not fit before anything is written.
        request = Request(train_state.weights, key, key, recipe.self_play.games, 1.0)
        self.players.first.shapes(request)
        if recipe.evaluate_every:
            self.players.evaluation.shapes(request)
        empty = functools.partial(
            Replay.empty,
            self.players.training.shapes(request).new,
            recipe.fitting.replay_size,
            recipe.fitting.validation_share,
            jax.device_count(),
        )
        replay = devices.sharded_jit(empty, (), SHARDED)()
        return RunState(train_state, replay, devices.place(jax.random.key_data(key)))

    def run_generation(
        self, state: RunState, generation: int, report: Callable[[str, int, int], None]
    ) -> tuple[RunState, dict[str, float]]:
        recipe, began = self._recipe, time.perf_counter()
        key = jax.random.fold_in(jax.random.wrap_key_data(jax.device_get(state.key)), generation)
        board_key, search_key, replay_key, fit_key = jax.random.split(key, 4)

        games = recipe.self_play.games
        train_state, stage = state.train_state, self._curriculum.stage(generation)
        request = Request(train_state.weights, board_key, search_key, games, 1.0, stage)
        player = self.players.first if generation == 1 else self.players.training
        played = player(request, lambda done: report("self-play", done, games))
        metrics = {
            "generation": generation,
            "mean_score": float(played.mean_score),
            "busy": float(played.busy),
            "self_play_seconds": time.perf_counter() - began,
        }
        replay = self.add(self._with_room(state.replay, played.new), played.new, replay_key)
        if not replay.training.total:
            raise RunError(
                "every game was over before its first move, so there is nothing to learn"
            )
        if self._learns_scale:
            weights = self._with_learnt_scale(train_state.weights, replay)
            train_state = train_state._replace(weights=weights)
        trained, losses = self.learner.fit(train_state, replay, fit_key, generation, report)
        metrics |= losses | {"replay_size": replay.training.total}
        if recipe.evaluate_every and generation % recipe.evaluate_every == 0:
            metrics["evaluation_score"] = self._evaluate(trained.weights, report)
        metrics["seconds"] = time.perf_counter() - began
        return RunState(trained, replay, state.key), metrics

    def model(self, state: RunState, config: TrainingConfig, generation: int) -> Model:
        weights = _on_this_host(state.train_state.weights)
        agent, scale = self._agent(weights), float(weights.get(SCALE, 1))
        network, small = (
            agents.with_scale(module, scale, is_own=own is not None)
            for module, own in zip((agent.network, agent.small), self._custom.values(), strict=True)
        )
        return Model(
            network=network,
            small_network=small,
            config=config,
            game=describe_game(self.env),
            generation=generation,
            _observation=parts_of(self._observation),
            _num_actions=self.env.num_actions,
            _is_custom=any(self._custom.values()),
            _learnt_scale=scale,
        )

    def _agent(self, weights: Weights) -> agents.Agent:
        return agents.with_weights(self.learner.abstract_agent, weights)

    def _with_room(self, replay: Replay, new: NewSamples) -> Replay:
        """How many games the replay spans depends on their length, so it grows to hold them."""
        if replay.instances is None:
            return replay
        games = games_per_device(self._recipe)
        needed = int(self._count_instances(replay)) + games
        if needed <= batch_size(replay.instances) // jax.device_count():
            return replay
        capacity = sum(queue.capacity for queue in replay.queues)
        mean_length = max(int(new.valid.sum()) / self._recipe.self_play.games, 1)
        rows = int(_SPARE_INSTANCES * max(needed, capacity / mean_length + 2 * games))
        return devices.sharded_jit(lambda x: x.with_rows(rows), (SHARDED,), SHARDED)(replay)

    def _with_learnt_scale(self, weights: Weights, replay: Replay) -> Weights:
        scale, largest = float(weights[SCALE]), float(largest_targets(replay).get("value", np.nan))
        if np.isnan(largest):  # an objective with no such target knows its own scale
            scale = 1.0
        elif self._custom["network"] is None:
            scale = value_scale.next_scale(scale, largest)
        else:
            probe = devices.sharded_jit(self._largest_output, (REPLICATED, SHARDED), REPLICATED)
            output = 0.0 if scale else float(probe(weights, replay))
            scale = value_scale.next_own_scale(scale, largest, output)
        return weights | {SCALE: devices.place(np.float32(scale))}

    def _largest_output(self, weights: Weights, replay: Replay) -> jax.Array:
        some = replay.states_of(take(replay.training.samples, slice(_PROBED)))
        values = apply(self._agent(weights).network, self.env, some)[1]
        in_use = jnp.arange(len(values)) < replay.training.size
        return jax.lax.pmax(jnp.where(in_use, abs(values), 0).max(), AXIS)

    def _evaluate(self, weights: Weights, report: Callable[[str, int, int], None]) -> float:
        """The mean score on fixed boards, or with two players the win rate against UCT."""
        recipe, games = self._recipe, self._recipe.evaluation_games
        board_key, search_key = jax.random.split(jax.random.key(_EVALUATION_SEED))
        report("evaluation", 0, games)
        request = Request(weights, board_key, search_key, games, 0.0)
        if environment.has_two_players(self.env):
            own = self.players.search(request._replace(weights=_on_this_host(weights)))
            searches = (own.replace(keep_tree=False), algorithms.uct())
            sides = (Player(x, recipe.self_play.simulations) for x in searches)
            match = play_match(
                self.env, search_key, *sides, games=games, opening_moves=OPENING_MOVES
            )
            return match.win_rate
        played = self.players.evaluation(request, lambda done: report("evaluation", done, games))
        return float(played.mean_score)

    def _starting_weights(self, fresh: Weights) -> Weights:
        model = load_model(self._recipe.start_from, **self._custom)
        model.check_plays(self.env)
        weights, old, scale = model._weights(), model.config, self._recipe.network.value_scale
        if self._learns_scale:
            fixed = 0 if self._custom["network"] else old.value_scale
            weights[SCALE] = jnp.float32(fixed or model._learnt_scale)
        are_scales_fixed = scale != 0 and old.value_scale != 0
        if not agents.same_shapes(weights, fresh) or (
            are_scales_fixed and scale != old.value_scale
        ):
            raise RunError(
                f"{self._recipe.start_from} has other networks: it is {old.method} with "
                f"network {old.network}, channels {old.channels}, blocks {old.blocks} and "
                f"value_scale {old.value_scale}"
            )
        return weights


def _most_instances(replay: Replay) -> jax.Array:
    return jax.lax.pmax(replay.rows_in_use().sum(), AXIS)


def _on_this_host(weights: Weights) -> Any:
    return jax.device_put(jax.device_get(weights))
