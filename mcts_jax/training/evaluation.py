"""How strong an agent is, on games that are the same for every run, beside two baselines."""

import math
from collections.abc import Callable

import jax

from mcts_jax import algorithms, environment
from mcts_jax.config.options import TrainingConfig
from mcts_jax.environment import Environment
from mcts_jax.match import OPENING_MOVES, Player, play_match
from mcts_jax.models.agent import Weights
from mcts_jax.training.players import Players
from mcts_jax.training.self_play import Request, SelfPlayLoop

_SEED = 2**31 - 2
_STANDARD_ERRORS = 1.96  # in half of a 95% interval

Metrics = dict[str, float]
Report = Callable[[str, int, int], None]


class Evaluations:
    """A score is the mean of the games, or with two players the win rate against UCT."""

    def __init__(self, env: Environment, config: TrainingConfig, players: Players) -> None:
        self._env, self._config, self._players = env, config, players

    def of_agent(self, weights: Weights, report: Report, name: str = "evaluation") -> Metrics:
        if environment.has_two_players(self._env):
            return self._match(weights, report, name)
        return self._mean_score(self._players.evaluation, weights, report, name)

    def baselines(self, first_weights: Weights, report: Report) -> Metrics:
        """The agent before it has learnt, and plain search with as many simulations."""
        untrained = self.of_agent(first_weights, report, "untrained")
        if environment.has_two_players(self._env):  # whose opponent is the plain search
            return untrained | {"plain_search_score": 0.5, "plain_search_margin": 0.0}
        plain = self._mean_score(self._players.baseline, first_weights, report, "plain_search")
        return untrained | plain

    def _request(self, weights: Weights) -> Request:
        board_key, search_key = jax.random.split(jax.random.key(_SEED))
        return Request(weights, board_key, search_key, self._config.evaluation_games, 0.0)

    def _mean_score(
        self, loop: SelfPlayLoop, weights: Weights, report: Report, name: str
    ) -> Metrics:
        games, stage = self._config.evaluation_games, name.replace("_", " ")
        report(stage, 0, games)
        played = loop(self._request(weights), lambda ended, _: report(stage, ended, games))
        margin = _STANDARD_ERRORS * float(played.deviation) / math.sqrt(games)
        return {f"{name}_score": float(played.mean_score), f"{name}_margin": margin}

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
