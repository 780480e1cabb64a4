"""One generation of expert iteration: play games, learn from them, and evaluate."""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax

from mcts_jax import _devices as devices
from mcts_jax import algorithms, environment
from mcts_jax._defaults import OPENING_MOVES
from mcts_jax._devices import REPLICATED
from mcts_jax.environment import Environment
from mcts_jax.match import Player, play_match
from mcts_jax.models import agent as agents
from mcts_jax.models.agent import MakeNetwork, Weights
from mcts_jax.models.files import load_model
from mcts_jax.models.games import describe_game
from mcts_jax.models.model import Model
from mcts_jax.recipes import recipe as recipes
from mcts_jax.recipes.flat import TrainingConfig
from mcts_jax.recipes.methods import Beam
from mcts_jax.recipes.recipe import Recipe
from mcts_jax.search.algorithm import Algorithm
from mcts_jax.search.run import check_combination, fitted_to
from mcts_jax.training.checkpoints import RunState
from mcts_jax.training.greedy_play import GreedySelfPlay
from mcts_jax.training.learner import Learner
from mcts_jax.training.replay import Replay
from mcts_jax.training.run_folder import RunError
from mcts_jax.training.self_play import Request, TreeSelfPlay, one_sample

_EVALUATION_SEED = 2**31 - 2  # the same boards for every run, so that runs compare


class Trainer:
    """The compiled parts of a run. It touches no file but the model that the run starts from."""

    def __init__(
        self,
        env: Environment,
        recipe: Recipe,
        network: MakeNetwork | None = None,
        small_network: MakeNetwork | None = None,
    ) -> None:
        self.env, self._recipe = env, recipe
        self._custom = {"network": network, "small_network": small_network}
        self._shape = agents.observation_shape(env)
        make_agent = agents.agent_maker(
            recipe, self._shape, env.num_actions, network, small_network
        )
        self.learner = Learner(env, recipe, make_agent)
        self.one_sample = one_sample(env, recipe)
        simulations = recipe.self_play.simulations
        self._own_play: TreeSelfPlay | GreedySelfPlay
        if isinstance(recipe.method, Beam):
            self._own_play = GreedySelfPlay(env, recipe, lambda x: self._agent(x.weights).network)
        else:
            self._own_play = TreeSelfPlay(env, recipe, self._search, simulations)
        self.self_play = self._own_play
        if recipe.expert is not None:
            self.self_play = TreeSelfPlay(env, recipe, self._expert, simulations)
        add = functools.partial(Replay.add, validation_share=recipe.fitting.validation_share)
        self._add = jax.jit(add, donate_argnums=0)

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
        for player in {self._own_play, self.self_play, self._player(1)}:
            player.check(request)
        empty = functools.partial(
            Replay.empty,
            self.one_sample,
            recipe.fitting.replay_size,
            recipe.fitting.validation_share,
        )
        replay = devices.sharded_jit(empty, (), REPLICATED)()
        return RunState(train_state, replay, devices.place(jax.random.key_data(key)))

    def run_generation(
        self, state: RunState, generation: int, report: Callable[[str, int, int], None]
    ) -> tuple[RunState, dict[str, float]]:
        recipe, began = self._recipe, time.perf_counter()
        key = jax.random.fold_in(jax.random.wrap_key_data(jax.device_get(state.key)), generation)
        board_key, search_key, replay_key, fit_key = jax.random.split(key, 4)

        games = recipe.self_play.games
        request = Request(state.train_state.weights, board_key, search_key, games, 1.0)
        played = self._player(generation)(request, lambda done: report("self-play", done, games))
        metrics = {
            "generation": generation,
            "mean_score": float(played.mean_score),
            "busy": float(played.busy),
            "self_play_seconds": time.perf_counter() - began,
        }
        replay = self._add(state.replay, played.samples, played.valid, replay_key)
        if not int(replay.training.size):
            raise RunError(
                "every game was over before its first move, so there is nothing to learn"
            )
        trained, losses = self.learner.fit(state.train_state, replay, fit_key, generation, report)
        metrics |= losses | {"replay_size": int(replay.training.size)}
        if recipe.evaluate_every and generation % recipe.evaluate_every == 0:
            metrics["evaluation_score"] = self._evaluate(trained.weights, report)
        metrics["seconds"] = time.perf_counter() - began
        return RunState(trained, replay, state.key), metrics

    def model(self, state: RunState, config: TrainingConfig, generation: int) -> Model:
        agent = self._agent(_on_this_host(state.train_state.weights))
        return Model(
            network=agent.network,
            small_network=agent.small,
            config=config,
            game=describe_game(self.env),
            generation=generation,
            _observation_shape=self._shape,
            _num_actions=self.env.num_actions,
            _is_custom=any(self._custom.values()),
        )

    def _agent(self, weights: Weights) -> agents.Agent:
        return agents.with_weights(self.learner.abstract_agent, weights)

    def _search(self, request: Request) -> Algorithm:
        agent = self._agent(request.weights)
        search = recipes.search_of(self._recipe, agent.network, agent.small, request.noise)
        return fitted_to(self.env, search)

    def _expert(self, request: Request) -> Algorithm:
        expert = self._recipe.expert
        search = expert(self._agent(request.weights).network) if callable(expert) else expert
        check_combination(self.env, search, is_kept=False)
        return recipes.allowing_sampled_moves(self._recipe, fitted_to(self.env, search))

    def _player(self, generation: int) -> TreeSelfPlay | GreedySelfPlay:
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
            searches = (recipes.search_of(recipe, agent.network, agent.small), algorithms.uct())
            sides = (
                Player(x.replace(keep_tree=False), recipe.self_play.simulations) for x in searches
            )
            match = play_match(
                self.env, search_key, *sides, games=games, opening_moves=OPENING_MOVES
            )
            return match.win_rate
        request = Request(weights, board_key, search_key, games, 0.0)
        played = self._own_play(request, lambda done: report("evaluation", done, games))
        return float(played.mean_score)

    def _starting_weights(self, fresh: Weights) -> Weights:
        model = load_model(self._recipe.start_from, **self._custom)
        model.check_plays(self.env)
        weights = agents.weights_of(agents.Agent(model.network, model.small_network))
        old, value_scale = model.config, self._recipe.network.value_scale
        if not agents.same_shapes(weights, fresh) or old.value_scale != value_scale:
            raise RunError(
                f"{self._recipe.start_from} has other networks: it is {old.method} with "
                f"network {old.network}, channels {old.channels}, blocks {old.blocks} and "
                f"value_scale {old.value_scale}"
            )
        return weights


def _on_this_host(weights: Weights) -> Any:
    return jax.device_put(jax.device_get(weights))
