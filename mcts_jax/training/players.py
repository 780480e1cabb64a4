"""Which expert plays each kind of game in a run, and how an agent is evaluated."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax

from mcts_jax import algorithms, environment
from mcts_jax._base import devices
from mcts_jax.config.options import TrainingConfig
from mcts_jax.environment import Environment, States, has_solutions, require_solutions
from mcts_jax.environment.goals import with_goals
from mcts_jax.match import OPENING_MOVES, Player, play_match
from mcts_jax.models.agent import Weights
from mcts_jax.models.files import load_model
from mcts_jax.models.model import Model
from mcts_jax.search.algorithm import Algorithm, fitted_to
from mcts_jax.search.moves.successors import ACCELERATOR_LANES, CPU_LANES
from mcts_jax.solvers.expert import Expert, Imitation
from mcts_jax.solvers.protocol import Solver, Workload, require_memory
from mcts_jax.solvers.tree.sizing import search_bytes
from mcts_jax.solvers.tree.solver import TreeSearch
from mcts_jax.solving import memory
from mcts_jax.solving.methods import SOLVERS, WITHOUT_NETWORK, resolve
from mcts_jax.training import methods
from mcts_jax.training.choosing import OwnParts
from mcts_jax.training.objectives import Objective
from mcts_jax.training.self_play import Request, SelfPlayLoop

_SEED = 2**31 - 2
_STANDARD_ERRORS = 1.96  # in half of a 95% interval

Metrics = dict[str, float]
Report = Callable[[str, int, int], None]


class Players:
    """`model_of` makes the model of a request's weights."""

    def __init__(
        self,
        env: Environment,
        config: TrainingConfig,
        objective: Objective,
        model_of: Callable[[Request], Model],
        own: OwnParts,
    ) -> None:
        self._env, self._config, self._model_of = env, config, model_of
        self._method, self._expert = methods.METHODS[config.method], own.expert
        if own.expert is not None and config.expert:
            raise ValueError("there are two experts, one of your own and one by name")
        has_expert = own.has_expert(config)
        reads_model = config.expert_model and config.expert not in ("", *WITHOUT_NETWORK)
        self._expert_model = load_model(config.expert_model) if reads_model else None
        if config.method == "beam":
            require_solutions(env, "beam search")

        # Where the two are of a size, evaluations share the program of self-play.
        sizes = (config.updates[0], config.evaluation_games)
        games, evaluated = map(
            devices.share, sizes if config.games_per_update else [max(sizes)] * 2
        )
        lanes = devices.share(config.parallel_games)
        self._lanes, self._memory = min(lanes, games), memory.least_device_memory()

        @functools.cache
        def loop(make_expert: Callable[[Request], Expert], games: int) -> SelfPlayLoop:
            own_lanes = lanes
            if make_expert == self._methods_expert and self._method.expert is methods.greedy_play:
                is_cpu = devices.are_cpus(devices.global_mesh())
                own_lanes = 2 * (CPU_LANES if is_cpu else ACCELERATOR_LANES)
            if make_expert == self._plain_search and config.jump_start_simulations:
                own_lanes = min(lanes, self._jump_start_lanes())
            return SelfPlayLoop(env, config, objective, make_expert, games, own_lanes)

        self.training = self.first = loop(self._teacher(has_expert), games)
        if methods.starts_by_plain_search(config, has_expert=has_expert):
            self.first = loop(self._plain_search, games)
        evaluator = self._methods_expert if config.method == "beam" else self._own_search
        self.evaluation = loop(evaluator, evaluated)
        self.baseline = loop(self._baseline, evaluated)

    def _jump_start_lanes(self) -> int:
        """Its trees are far larger than later ones, so a device may have room for fewer."""
        simulations = self._config.jump_start_simulations
        needed = search_bytes(self._env, algorithms.mcts(), simulations)
        advice = "lower --jump-start-simulations, or `jump_start_simulations` in Python"
        require_memory(needed, self._memory, "one tree of the jump start", advice)
        return max(int(self._memory / 2 / needed), 1)

    def _teacher(self, has_expert: bool) -> Callable[[Request], Expert]:
        if has_expert:
            return self._given_expert
        if self._method.expert is not None:
            return self._methods_expert
        return self._sampling_search if self._config.sampled_moves else self._own_search

    def search(self, request: Request) -> Algorithm:
        """The tree search that the networks are trained for, with the request's root noise."""
        networks = self._model_of(request).observing_networks
        search = methods.training_search(self._env, self._config, *networks)
        if self._method.expert is not None:
            return search
        return methods.exploring(self._config, search, request.noise)

    def _sampled_moves(self, request: Request) -> Any:
        count = self._config.sampled_moves
        return request.noise * count if count else None

    def _own_search(self, request: Request) -> Expert:
        return self._as_expert(self.search(request), None)

    def _sampling_search(self, request: Request) -> Expert:
        return self._as_expert(self.search(request), self._sampled_moves(request))

    def _plain_search(self, request: Request) -> Expert:
        search, simulations = (
            methods.plain_search(self._config),
            self._config.jump_start_simulations,
        )
        return self._as_expert(search, self._sampled_moves(request), simulations)

    def _baseline(self, request: Request) -> Expert:
        name = "mcts" if has_solutions(self._env) else "uct"
        return self._as_expert(resolve(name, self._env, None).search, None)

    def _methods_expert(self, request: Request) -> Expert:
        assert self._method.expert is not None
        network = self._model_of(request).network
        return self._method.expert(self._config, network, self._sampled_moves(request))

    def _given_expert(self, request: Request) -> Expert:
        expert: Any = self._expert
        name, model = self._config.expert, self._model_of(request)
        if name == "rollout-beam" and self._expert_model is None:  # it would be slow if guided
            expert = SOLVERS[name](self._env)
        elif name:
            played = None if name in WITHOUT_NETWORK else self._expert_model or model
            expert = resolve(name, self._env, played).search
        elif callable(expert):
            expert = expert(model.network)
        if isinstance(expert, Algorithm):
            expert = fitted_to(self._env, expert)
        return self._as_expert(expert, self._sampled_moves(request))

    def _as_expert(self, search: Any, sampled_moves: Any, simulations: int = 0) -> Expert:
        solver = TreeSearch(algorithm=search) if isinstance(search, Algorithm) else search
        if not isinstance(solver, Solver):
            raise ValueError(f"the expert must be an Algorithm or a Solver, not {solver!r}")
        searched, simulations = with_goals(self._env), simulations or self._config.simulations
        if expert := solver.as_expert(searched, simulations, sampled_moves):
            return expert
        workload = Workload(self._lanes, 1, memory.lanes(), self._memory, simulations)
        size = solver.size_for(searched, workload)
        return Imitation(size._replace(work=size.work / size.batch * self._lanes))


def share_solved(env: Environment, name: str, share: float) -> Metrics:
    """A metric of the games that can fail."""
    return {name: share} if environment.has_goals(env) or share < 1 else {}


class Evaluations:
    """A score is the mean of the solved games, or with two players the win rate against UCT."""

    def __init__(
        self, env: Environment, config: TrainingConfig, players: Players, states: States | None
    ) -> None:
        """Without `states`, the game deals the same ones each time."""
        self._env, self._config, self._players, self._states = env, config, players, states

    @property
    def description(self) -> str:
        config = self._config
        name = (
            "pv-mcts"
            if config.method == "policy-iteration"
            else methods.METHODS[config.method].plays_as
        )
        search = (
            "greedy play"
            if name == "beam"
            else f"{name}, at {config.simulations} simulations a move"
        )
        return f"an evaluation plays {config.evaluation_games:,} games by {search}"

    def of_agent(self, weights: Weights, report: Report, name: str = "evaluation") -> Metrics:
        if environment.has_two_players(self._env):
            return self._match(weights, report, name)
        return self._mean_score(self._players.evaluation, weights, report, name)

    def of_plain_search(self, weights: Weights, report: Report) -> Metrics:
        """With as many simulations as the agent has."""
        if environment.has_two_players(self._env):  # whose opponent is the plain search
            return {"plain_search_score": 0.5, "plain_search_margin": 0.0}
        return self._mean_score(self._players.baseline, weights, report, "plain_search")

    def _request(self, weights: Weights) -> Request:
        board_key, search_key = jax.random.split(jax.random.key(_SEED))
        return Request(
            weights,
            board_key,
            search_key,
            self._config.evaluation_games,
            0.0,
            instances=self._states,
        )

    def _mean_score(
        self, loop: SelfPlayLoop, weights: Weights, report: Report, name: str
    ) -> Metrics:
        games, stage = self._config.evaluation_games, name.replace("_", " ")
        report(stage, 0, games)
        played = loop(self._request(weights), lambda ended, _: report(stage, ended, games))
        margin = _STANDARD_ERRORS * float(played.deviation) / math.sqrt(max(int(played.solved), 1))
        metrics = {f"{name}_score": float(played.mean_score), f"{name}_margin": margin}
        return metrics | share_solved(self._env, f"{name}_solved", int(played.solved) / games)

    def _match(self, weights: Weights, report: Report, name: str) -> Metrics:
        config, games = self._config, self._config.evaluation_games
        report(name, 0, games)
        request = self._request(jax.device_put(jax.device_get(weights)))  # on this host alone
        searches = (self._players.search(request).replace(keep_tree=False), algorithms.uct())
        sides = (Player(search, config.simulations) for search in searches)
        match = play_match(
            self._env, request.search_key, *sides, games=games, opening_moves=OPENING_MOVES
        )
        low, high = match.interval()
        with_a_draw = match._replace(draws=match.draws + 1)  # so that a rating is always finite
        return {
            f"{name}_score": match.win_rate,
            f"{name}_margin": (high - low) / 2,
            f"{name}_rating": with_a_draw.elo,
        }
