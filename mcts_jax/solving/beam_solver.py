"""Solves a batch by beam search, at a given width or as wide as the seconds allow."""

import functools
import math

import jax
import numpy as np
from jax.sharding import Mesh

from mcts_jax._arrays import bytes_of
from mcts_jax._pytree import cycled
from mcts_jax.beam.expansion import UNLIMITED
from mcts_jax.beam.ranking import Ranking
from mcts_jax.beam.step import start_beam
from mcts_jax.environment import Environment, States, batch_size, require_solutions
from mcts_jax.play import start_games
from mcts_jax.solving import budget
from mcts_jax.solving.batches import Batch, Result, Solver, solve_in_batches
from mcts_jax.solving.beam_pace import Pace, levels_left
from mcts_jax.solving.beam_program import BeamProgram, Level, in_teams
from mcts_jax.solving.budget import Budget, Clock
from mcts_jax.solving.stages import play_in_stages

_TRIAL_BOARDS = 16
_TRIAL_LEVELS = 6
_LIGHT_SLOT = 1 << 14  # bytes; with larger states or longer games, the trial has fewer slots
_CANDIDATE_BYTES = 64  # with its share of the table that finds duplicates
_MOST_WIDTH = 1 << 20
_ROOM_TO_WIDEN = 2.0  # late positions have fewer moves, so the same time goes further
_SLOT_COST = 2  # of a slot's upkeep at each level, in moves tried
_WORTH_A_RESTART = 0.05  # of a batch's time
_WIDTH_A_STAGE = 100  # in a short search, widths and stages both grow as the root of the time
_MOST_STAGES = 8  # each further stage gains less, while each doubling of width gains about the same
_LAST_OPENING, _OPENING_POWER = 0.7, 2  # stages start within 70% of a game, most of them early


def make(env: Environment, ranking: Ranking, limit: Budget, states: States) -> Solver:
    require_solutions(env, "beam search")
    if limit.seconds is None:
        return _by_width(env, ranking, states, limit.simulations or 0)
    return _by_seconds(env, ranking, states, limit.seconds)


def _by_width(env: Environment, ranking: Ranking, states: States, width: int) -> Solver:
    if width < 1:
        raise ValueError("a beam needs simulations of at least 1: they are its width")
    needed = width * _slot_bytes(env, ranking, states)
    budget.require_memory(needed, "the beam of one board", budget.FEWER_SIMULATIONS)
    mesh = in_teams(batch_size(states))
    program = BeamProgram(env, ranking, states, mesh, _boards_a_beam(states, mesh, width), width)

    def solve(batch: Batch, clock: Clock) -> Result:
        def max_moves(levels: list[Level]) -> float:
            batch.report(len(levels) / (len(levels) + levels_left(levels, env.max_steps // 2)))
            return 0 if clock.interrupted else UNLIMITED

        return program.play(batch, max_moves)[0]

    return Solver(program.size, solve)


def _by_seconds(env: Environment, ranking: Ranking, states: States, seconds: float) -> Solver:
    """Times a narrow beam, and from it sizes one for a board's share of all the `seconds`."""
    # With drawn moves, a spare device does more by a play of its own than by widening another's.
    mesh = in_teams(math.inf if ranking.draws_moves else batch_size(states))
    boards = min(_boards_a_team(states, mesh), math.ceil(_TRIAL_BOARDS / len(mesh.devices)))
    slot_bytes = _slot_bytes(env, ranking, states)
    width = max(int(_slots(mesh) / 4 * min(_LIGHT_SLOT / slot_bytes, 1)) // boards, 1)
    narrow = program = BeamProgram(env, ranking, states, mesh, boards, width)
    some = Batch.for_trial(cycled(states, narrow.size))
    (solved, _), trial = narrow.play(some, functools.partial(_trial_moves, mesh))
    pace = Pace(ranking, solved, trial)
    a_game = pace.length * np.mean([x.moves / max(x.positions, 1) + _SLOT_COST for x in trial])
    wanted = _ROOM_TO_WIDEN * pace.rate * seconds / _boards_a_team(states, mesh) / a_game

    worthwhile = min(math.sqrt(wanted / _WIDTH_A_STAGE), seconds / pace.quickest / 2)
    stages = int(np.clip(worthwhile, 1, _MOST_STAGES)) if ranking.draws_moves else 1
    openings = _LAST_OPENING * np.linspace(0, 1, stages) ** _OPENING_POWER
    costs = np.array([pace.share_after(opening) for opening in openings])
    wanted /= costs.sum()
    if not width / 1.5 <= wanted <= 1.5 * width:  # for a short search, one program is enough
        fitting = int(budget.device_memory() / 2 / slot_bytes)
        width = max(min(_rounded(wanted), fitting, _MOST_WIDTH), 1)
        boards = _boards_a_beam(states, mesh, width)
        program = BeamProgram(env, ranking, states, mesh, boards, width)

    def solve(batch: Batch, clock: Clock) -> Result:
        def play(part: Batch, opening: float) -> Result:
            max_moves = functools.partial(pace.affordable, part, clock, opening)
            result, levels = program.play(part, max_moves, opening)
            pace.learn(result[0], levels)
            return result

        def is_worth_more(left: float) -> bool:
            return ranking.draws_moves and left > max(_WORTH_A_RESTART * whole, 2 * pace.quickest)

        if (whole := clock.left_until(batch.deadline)) <= 0:
            return solve_in_batches(greedy, batch._replace(distinct=program.size), clock)
        return play_in_stages(play, openings, costs, is_worth_more, batch, clock)

    # After Ctrl-C, a wide beam's upkeep alone would keep the user waiting.
    greedy = Solver(narrow.size, lambda batch, _: narrow.play(batch, lambda _: 0)[0])
    quickest = 0 if ranking.rollout else pace.quickest
    return Solver(program.size, solve, gains_by_copies=ranking.draws_moves, quickest=quickest)


def _trial_moves(mesh: Mesh, levels: list[Level]) -> float:
    """A few levels large enough to time, and then a quick end, to learn a game's length."""
    return _slots(mesh) if len(levels) < _TRIAL_LEVELS else 0


def _rounded(width: float) -> int:
    """To a few sizes for each doubling, which the compilation cache may have."""
    step = max(budget.power_of_two(width) // 8, 1)
    return step * round(width / step)


def _slots(mesh: Mesh) -> int:
    """How many positions at once keep a team busy."""
    return 16 * budget.lanes() * mesh.devices.shape[1]


def _boards_a_team(states: States, mesh: Mesh) -> int:
    return math.ceil(batch_size(states) / len(mesh.devices))


def _boards_a_beam(states: States, mesh: Mesh, width: int) -> int:
    return budget.even_split(_boards_a_team(states, mesh), max(_slots(mesh) // 2 // width, 1))


def _slot_bytes(env: Environment, ranking: Ranking, states: States) -> float:
    one = jax.eval_shape(
        lambda board: start_beam(env, ranking, start_games(env, board), 1), cycled(states, 1)
    )
    candidate = _CANDIDATE_BYTES * (3 if ranking.diversity else 1) + 3 * bytes_of(
        one.positions.rest
    )
    return 2 * bytes_of(one) + ranking.kept(env) * candidate
