"""Which expert plays each kind of game in a run."""

import functools
from collections.abc import Callable
from typing import Any

from mcts_jax import algorithms
from mcts_jax._base import devices
from mcts_jax.environment import Environment, has_solutions, require_solutions
from mcts_jax.recipes.methods import TreeMethod
from mcts_jax.recipes.recipe import Recipe, playing_of
from mcts_jax.search.algorithm import Algorithm
from mcts_jax.search.combinations import fitted_to
from mcts_jax.search.moves.successors import ACCELERATOR_LANES, CPU_LANES
from mcts_jax.solvers import names
from mcts_jax.solvers.direct_experts import GreedyPlay, Imitation
from mcts_jax.solvers.expert import Expert
from mcts_jax.solvers.playing import Playing
from mcts_jax.solvers.protocol import Solver, Workload, require_memory
from mcts_jax.solvers.tree.sizing import search_bytes
from mcts_jax.solvers.tree.solver import TreeSearch
from mcts_jax.solving import memory
from mcts_jax.solving.methods import Models
from mcts_jax.training.objectives import Objective
from mcts_jax.training.self_play import Request, SelfPlayLoop


class Players:
    """`networks` makes the main and the small network from a request's weights."""

    def __init__(
        self,
        env: Environment,
        recipe: Recipe,
        objective: Objective,
        networks: Callable[[Request], tuple[Any, Any]],
    ) -> None:
        self._env, self._recipe, self._networks = env, recipe, networks
        method, options = recipe.method, recipe.self_play
        reads_model = options.expert and names.row_of(options.expert).reads_network
        self._expert_model = Models(env, (reads_model and options.expert_model) or None).given
        if not method._has_tree:
            require_solutions(env, "beam search")

        # Where the two are of a size, evaluations share the program of self-play.
        sizes = (options._updates[0], recipe.evaluation_games)
        games, evaluated = map(
            devices.share, sizes if options.games_per_update else [max(sizes)] * 2
        )
        lanes = devices.share(options.parallel_games)
        is_cpu = devices.are_cpus(devices.global_mesh())
        greedy_lanes = 2 * (CPU_LANES if is_cpu else ACCELERATOR_LANES)
        self._lanes, self._memory = min(lanes, games), memory.least_device_memory()

        @functools.cache
        def loop(make_expert: Callable[[Request], Expert], games: int) -> SelfPlayLoop:
            own_lanes = greedy_lanes if make_expert == self._greedy else lanes
            if make_expert == self._plain_search and options.jump_start_simulations:
                own_lanes = min(lanes, self._jump_start_lanes())
            return SelfPlayLoop(env, recipe, objective, make_expert, games, own_lanes)

        self.training = loop(self._teacher(), games)
        self.first = (
            loop(self._plain_search, games) if recipe._starts_by_plain_search else self.training
        )
        self.evaluation = loop(self._own_search if method._has_tree else self._greedy, evaluated)
        self.baseline = loop(self._baseline, evaluated)

    def _jump_start_lanes(self) -> int:
        """Its trees are far larger than later ones, so a device may have room for fewer."""
        simulations = self._recipe.self_play.jump_start_simulations
        needed = search_bytes(self._env, algorithms.mcts(), simulations)
        advice = "lower --jump-start-simulations, or `jump_start_simulations` in Python"
        require_memory(needed, self._memory, "one tree of the jump start", advice)
        return max(int(self._memory / 2 / needed), 1)

    def _teacher(self) -> Callable[[Request], Expert]:
        recipe = self._recipe
        if recipe._has_expert:
            return self._given_expert
        if isinstance(recipe.method, TreeMethod):
            return self._sampling_search if recipe.self_play.sampled_moves else self._own_search
        return self._greedy if recipe.method._own_expert(None) is None else self._methods_expert

    def search(self, request: Request) -> Algorithm:
        """The tree search that the networks are trained for, with the request's root noise."""
        method = self._recipe.method
        search = next(iter(self._playing(request).searches.values()))
        if isinstance(method, TreeMethod):
            search = method._selecting(search, request.noise, self._recipe.network.has_policy)
        return fitted_to(self._env, search)

    def _playing(self, request: Request) -> Playing:
        return playing_of(self._recipe, *self._networks(request))

    def _sampled_moves(self, request: Request) -> Any:
        count = self._recipe.self_play.sampled_moves
        return request.noise * count if count else None

    def _own_search(self, request: Request) -> Expert:
        return self._as_expert(self.search(request), None)

    def _sampling_search(self, request: Request) -> Expert:
        return self._as_expert(self.search(request), self._sampled_moves(request))

    def _plain_search(self, request: Request) -> Expert:
        """The search of a generation that has no network yet."""
        method = self._recipe.method
        assert isinstance(method, TreeMethod)
        plain = algorithms.mcts(rollout=method._game_rollout, leaves=method.leaves)
        search = method._selecting(plain, 1.0, self._recipe.network.has_policy)
        simulations = self._recipe.self_play.jump_start_simulations
        return self._as_expert(search, self._sampled_moves(request), simulations)

    def _baseline(self, request: Request) -> Expert:
        name = "mcts" if has_solutions(self._env) else "uct"
        return self._as_expert(names.algorithm_of(name, self._env, lambda _: None), None)

    def _methods_expert(self, request: Request) -> Expert:
        return self._recipe.method._own_expert(self._networks(request)[0])

    def _greedy(self, request: Request) -> Expert:
        method = self._recipe.method
        player = method._greedy_player(self._networks(request)[0])
        assert player is not None
        return GreedyPlay(player, self._sampled_moves(request) if method._has_tree else None)

    def _given_expert(self, request: Request) -> Expert:
        expert, name, own = (
            self._recipe.expert,
            self._recipe.self_play.expert,
            self._playing(request),
        )
        if name:
            playing = self._expert_model or (own if names.row_of(name).teaches_by_network else None)
            expert = names.method_of(name, self._env, lambda _: playing)
        elif callable(expert):
            expert = expert(own.network)
        if isinstance(expert, Algorithm):
            expert = fitted_to(self._env, expert)
        return self._as_expert(expert, self._sampled_moves(request))

    def _as_expert(self, search: Any, sampled_moves: Any, simulations: int = 0) -> Expert:
        solver = TreeSearch(algorithm=search) if isinstance(search, Algorithm) else search
        if not isinstance(solver, Solver):
            raise TypeError(f"expected an Algorithm or a Solver as the expert, not {solver!r}")
        simulations = simulations or self._recipe.self_play.simulations
        if expert := solver._own_expert(self._env, simulations, sampled_moves):
            return expert
        workload = Workload(self._lanes, 1, memory.lanes(), self._memory, simulations)
        size = solver.size_for(self._env, workload)
        return Imitation(size._replace(work=size.work / size.batch * self._lanes))
