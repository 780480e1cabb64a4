"""One generation of expert iteration: play games, learn from them, and evaluate."""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcts_jax import _devices as devices
from mcts_jax import algorithms, environment
from mcts_jax._defaults import OPENING_MOVES, WITHOUT_NETWORK, WITHOUT_TREE
from mcts_jax._devices import AXIS, REPLICATED, SHARDED
from mcts_jax.beam.ranking import Ranking
from mcts_jax.environment import Environment
from mcts_jax.match import Player, play_match
from mcts_jax.models import agent as agents
from mcts_jax.models.agent import SCALE, MakeNetwork, Weights
from mcts_jax.models.files import load_model
from mcts_jax.models.games import describe_game
from mcts_jax.models.model import Model
from mcts_jax.models.observations import one_observation, parts_of
from mcts_jax.recipes import recipe as recipes
from mcts_jax.recipes.flat import TrainingConfig
from mcts_jax.recipes.methods import Beam, GreedyMethod
from mcts_jax.recipes.recipe import Recipe
from mcts_jax.search.algorithm import Algorithm
from mcts_jax.search.network import apply
from mcts_jax.search.run import check_combination, fitted_to
from mcts_jax.sequences.search import SequenceSearch
from mcts_jax.solving import methods
from mcts_jax.training import value_scale
from mcts_jax.training.checkpoints import RunState
from mcts_jax.training.curriculum import Curriculum
from mcts_jax.training.greedy_play import GreedySelfPlay, SolvedSelfPlay
from mcts_jax.training.learner import Learner
from mcts_jax.training.replay import Queue, Replay
from mcts_jax.training.run_folder import RunError
from mcts_jax.training.self_play import Request, TreeSelfPlay, one_sample

_EVALUATION_SEED = 2**31 - 2  # the same boards for every run, so that runs compare
_PROBED = 64  # positions on which a module of the user's shows the size of its values

_SelfPlay = TreeSelfPlay | GreedySelfPlay | SolvedSelfPlay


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
        self.learner = Learner(env, recipe, make_agent)
        self.one_sample = one_sample(env, recipe)
        self._curriculum = Curriculum(env, recipe.self_play)

        self._evaluation_play: _SelfPlay = self._tree_play(self._search)
        self.self_play: _SelfPlay = self._evaluation_play
        if isinstance(recipe.method, GreedyMethod):
            self.self_play = GreedySelfPlay(env, recipe, self._network)
        if isinstance(recipe.method, Beam):
            self._evaluation_play = self.self_play
        if recipe.self_play.expert in WITHOUT_TREE:
            self.self_play = SolvedSelfPlay(env, recipe, self._expert_without_tree)
        elif recipes.has_expert(recipe):
            self.self_play = self._tree_play(self._expert)
        add = functools.partial(Replay.add, validation_share=recipe.fitting.validation_share)
        self.add = devices.sharded_jit(add, (*[SHARDED] * 3, REPLICATED), SHARDED, donate_argnums=0)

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
        evaluating = [self._evaluation_play] if recipe.evaluate_every else []
        for player in {self.self_play, self._player(1), *evaluating}:
            player.check(request)
        empty = functools.partial(
            Replay.empty,
            self.one_sample,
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
        played = self._player(generation)(request, lambda done: report("self-play", done, games))
        metrics = {
            "generation": generation,
            "mean_score": float(played.mean_score),
            "busy": float(played.busy),
            "self_play_seconds": time.perf_counter() - began,
        }
        replay = self.add(state.replay, played.samples, played.valid, replay_key)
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
            agents.with_fixed_scale(module, scale, is_own=own is not None)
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

    def _network(self, request: Request) -> Any:
        return self._agent(request.weights).scaled()[0]

    def _tree_play(self, search: Callable[[Request], Algorithm]) -> TreeSelfPlay:
        return TreeSelfPlay(self.env, self._recipe, search, self._recipe.self_play.simulations)

    def _search(self, request: Request) -> Algorithm:
        networks = self._agent(request.weights).scaled()
        return fitted_to(self.env, recipes.search_of(self._recipe, *networks, request.noise))

    @functools.cached_property
    def _expert_model(self) -> Model | None:
        options = self._recipe.self_play
        if not options.expert_model or options.expert in ("", *WITHOUT_NETWORK):
            return None
        return methods.resolve(self.env, options.expert, options.expert_model)[1]  # type: ignore[return-value]

    def _expert(self, request: Request) -> Algorithm:
        expert, name = self._recipe.expert, self._recipe.self_play.expert
        if self._expert_model or name in WITHOUT_NETWORK:
            expert = methods.named_algorithm(name, self.env, self._expert_model)
        elif name:
            networks = self._agent(request.weights).scaled()
            expert = methods.search_by_name(name, self.env, self._recipe, *networks)
        search = expert(self._network(request)) if callable(expert) else expert
        check_combination(self.env, search, is_kept=False)
        if search.restarts:
            raise ValueError("an expert plays each game once, so it cannot have restarts")
        return recipes.allowing_sampled_moves(self._recipe, fitted_to(self.env, search))

    def _expert_without_tree(self, request: Request) -> Ranking | SequenceSearch:
        name, model = self._recipe.self_play.expert, self._expert_model
        if model or name in (*WITHOUT_NETWORK, "rollout-beam"):
            return methods.search_without_tree(name, self.env, model)
        return methods.search_without_tree(name, self.env, self._network(request), self._recipe)

    def _with_learnt_scale(self, weights: Weights, replay: Replay) -> Weights:
        scale, largest = float(weights[SCALE]), float(jax.jit(Replay.largest_value)(replay))
        if self._custom["network"] is None:
            scale = value_scale.next_scale(scale, largest)
        else:
            probe = devices.sharded_jit(self._largest_output, (REPLICATED, SHARDED), REPLICATED)
            output = 0.0 if scale else float(probe(weights, replay.training))
            scale = value_scale.next_own_scale(scale, largest, output)
        return weights | {SCALE: devices.place(np.float32(scale))}

    def _largest_output(self, weights: Weights, queue: Queue) -> jax.Array:
        some = jax.tree.map(lambda x: x[:_PROBED], queue.samples.states)
        values = apply(self._agent(weights).network, self.env, some)[1]
        in_use = jnp.arange(len(values)) < queue.size
        return jax.lax.pmax(jnp.where(in_use, abs(values), 0).max(), AXIS)

    def _player(self, generation: int) -> _SelfPlay:
        if generation == 1 and recipes.starts_by_plain_search(self._recipe):
            return self._plain_play
        return self.self_play

    @functools.cached_property
    def _plain_play(self) -> TreeSelfPlay:
        recipe, options = self._recipe, self._recipe.self_play
        simulations = options.jump_start_simulations or options.simulations
        return TreeSelfPlay(
            self.env, recipe, lambda _: recipes.plain_search_of(recipe), simulations
        )

    def _evaluate(self, weights: Weights, report: Callable[[str, int, int], None]) -> float:
        """The mean score on fixed boards, or with two players the win rate against UCT."""
        recipe, games = self._recipe, self._recipe.evaluation_games
        board_key, search_key = jax.random.split(jax.random.key(_EVALUATION_SEED))
        report("evaluation", 0, games)
        if environment.has_two_players(self.env):
            agent = self._agent(_on_this_host(weights))
            searches = (recipes.search_of(recipe, *agent.scaled()), algorithms.uct())
            sides = (
                Player(
                    fitted_to(self.env, x).replace(keep_tree=False), recipe.self_play.simulations
                )
                for x in searches
            )
            match = play_match(
                self.env, search_key, *sides, games=games, opening_moves=OPENING_MOVES
            )
            return match.win_rate
        request = Request(weights, board_key, search_key, games, 0.0)
        played = self._evaluation_play(request, lambda done: report("evaluation", done, games))
        return float(played.mean_score)

    def _starting_weights(self, fresh: Weights) -> Weights:
        model = load_model(self._recipe.start_from, **self._custom)
        model.check_plays(self.env)
        weights, old, scale = model._weights(), model.config, self._recipe.network.value_scale
        if self._learns_scale:
            fixed = 0 if self._custom["network"] else old.value_scale
            weights[SCALE] = jnp.float32(fixed or model._learnt_scale)
        if not agents.same_shapes(weights, fresh) or 0 != scale != old.value_scale != 0:
            raise RunError(
                f"{self._recipe.start_from} has other networks: it is {old.method} with "
                f"network {old.network}, channels {old.channels}, blocks {old.blocks} and "
                f"value_scale {old.value_scale}"
            )
        return weights


def _on_this_host(weights: Weights) -> Any:
    return jax.device_put(jax.device_get(weights))
