"""How wide a beam is, how many stages it plays, and how its levels share the time."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mcts_jax._base.pytree import ceil_div
from mcts_jax.environment import Environment, require_solutions
from mcts_jax.environment.instance import bytes_of_state
from mcts_jax.solvers.beam.selection import LEVELS_KEPT, Ranking
from mcts_jax.solvers.protocol import (
    FEWER_SIMULATIONS,
    Pace,
    Stage,
    Workload,
    even_split,
    require_memory,
    usual_steps,
)

# The time of a level, from a game's start to its end.
_FALLING = (1.0, 0.85, 0.7, 0.5, 0.1)  # an even width: early levels have more and longer work
_RISING = (0.3, 1.0, 2.0, 3.0, 1.0)  # a diverse beam gains most where values can tell the end

_FIRST_WIDTH = 8  # of the first pass, if there are enough boards to fill a device
_LIGHT_SLOT = 1 << 14  # bytes; with larger states or longer games, the first pass has fewer slots
_CANDIDATE_BYTES = 64  # with its share of the table that finds duplicates
_SLOTS_PER_LANE = 8  # boards share a beam's arrays up to this size
_MOST_WIDTH = 1 << 20
_SECONDS_FOR_A_TEAM = 0.5
_ROOM_TO_WIDEN = 2.0  # late positions have fewer moves, so the same time goes further
_MOST_OVERHEAD = 0.5  # of the time, which a beam spends on its slots even if it tries no move
# Likewise, for a width that is chosen before the first pass. Without a network, moves are cheap.
_GUESSED_OVERHEAD, _GUESSED_OVERHEAD_WITHOUT_NETWORK = 0.1, 0.25
_CAUTION_WITH_STAGES = 0.25  # further stages make up for a low guess, but nothing for a high one
_CANDIDATE_SECONDS, _BYTE_SECONDS = 7e-8, 5e-10  # of that overhead, on a CPU core
_WIDTH_PER_STAGE = 100  # in a short search, widths and stages both grow as the root of the time
_MOST_STAGES = 8  # each further stage gains less, while each doubling of width gains about the same
_LAST_OPENING, _OPENING_POWER = 0.7, 2  # stages start within 70% of a game, most of them early


class BeamSize(NamedTuple):
    width: int
    boards: int  # of each team
    team: int
    stages: tuple[Stage, ...] | None = None


class _Room(NamedTuple):
    """What the devices have room for."""

    team: int  # devices that share a beam
    boards: int  # of each team, in all batches
    most_boards: float  # of a batch
    usual_slots: float  # of a batch of several boards
    most_width: int

    def filled(self, width: int, stages: Any = None, slots: float | None = None) -> BeamSize:
        """With as many boards as fit beside each other."""
        fitting = min((slots or self.usual_slots) // width, self.most_boards)
        return BeamSize(width, even_split(self.boards, fitting), self.team, stages)

    def usable(self, width: float) -> int:
        """Rounded to a few sizes for each doubling, which the compilation cache may have."""
        step = 2 ** max(int(math.log2(width)) - 1, 0)
        return max(min(step * round(width / step), self.most_width), 1)


def size_beam(
    ranking: Ranking, env: Environment, workload: Workload, width: int | None, is_random: bool
) -> BeamSize:
    """`width` is the caller's, if any. A beam that `is_random` gains by playing in stages."""
    require_solutions(env, "beam search")
    room = _room(ranking, env, workload, is_random)
    if workload.simulations is None:
        first = _first_size(ranking, env, workload, room, width, is_random)
        if workload.pace is None:
            return first
        return _size_by_pace(ranking, env, workload, room, first, width, is_random)
    if workload.simulations == 0:
        raise ValueError("a beam needs simulations of at least 1, because that number is its width")
    width = width or workload.simulations
    needed = width * _slot_bytes(ranking, env)
    require_memory(needed, workload.memory, "the beam of one board", FEWER_SIMULATIONS)
    return room.filled(width)


def _room(ranking: Ranking, env: Environment, workload: Workload, is_random: bool) -> _Room:
    # A spare device does more by a play of its own if moves are drawn. In a very short search, the
    # members of a team would only wait for each other.
    seconds = workload.short_seconds
    stays_apart = seconds is not None and (is_random or seconds < _SECONDS_FOR_A_TEAM)
    teams = _most_teams(workload.devices, math.inf if stays_apart else workload.num_states)
    team, most_slots = workload.devices // teams, workload.memory / 2 / _slot_bytes(ranking, env)
    return _Room(
        team=team,
        boards=ceil_div(workload.num_states, teams),
        most_boards=workload.memory / 8 / max(bytes_of_state(env).instance, 1),
        usual_slots=min(_SLOTS_PER_LANE * workload.lanes * team, most_slots),
        most_width=min(int(most_slots), _most_useful_width(ranking, env)),
    )


def _first_size(
    ranking: Ranking,
    env: Environment,
    workload: Workload,
    room: _Room,
    width: int | None,
    is_random: bool,
) -> BeamSize:
    """Enough to fill a device, or more if the width is to stay and the seconds should afford it."""
    lightness = min(_LIGHT_SLOT / _slot_bytes(ranking, env), 1)
    slots = max(int(workload.lanes * room.team * lightness), 1)
    least = room.filled(_FIRST_WIDTH, slots=slots)
    least = least._replace(width=min(max(slots // least.boards, 1), width or _MOST_WIDTH))
    if ranking.rollout is not None or workload.is_long:
        return least
    guessed = _guessed_width(ranking, env, (workload.short_seconds or 0) / room.boards)
    if is_random or (workload.stages or 1) > 1:
        guessed *= _CAUTION_WITH_STAGES
    guessed /= _cost(_stages_for(ranking, env, workload, guessed, is_random))
    return room.filled(width or room.usable(guessed)) if guessed > least.width else least


def _size_by_pace(
    ranking: Ranking,
    env: Environment,
    workload: Workload,
    room: _Room,
    first: BeamSize,
    width: int | None,
    is_random: bool,
) -> BeamSize:
    """The `first` width stays unless it is far too low. Further stages then fill the time."""
    assert workload.pace is not None
    one_play = _affordable_width(workload.pace, first, room.boards)
    stages = _stages_for(ranking, env, workload, one_play, is_random)
    wanted = one_play / _cost(stages)
    keeps_first = width is None and wanted <= workload.tolerance * first.width
    if not keeps_first:
        return room.filled(width or room.usable(wanted), stages)
    if workload.stages is None and is_random:
        stages = _stages_within(ranking, env, plays=one_play / first.width)
    return first._replace(stages=stages)


def _stages_for(
    ranking: Ranking, env: Environment, workload: Workload, one_play: float, is_random: bool
) -> tuple[Stage, ...]:
    """`one_play` is the width that the time would afford without stages."""
    count = math.sqrt(one_play / _WIDTH_PER_STAGE) if is_random else 1
    return _stages(ranking, env, workload.stages or int(np.clip(count, 1, _MOST_STAGES)))


def share_of_level(
    ranking: Ranking, env: Environment, progress: Float[Array, ""], levels_left: Float[Array, ""]
) -> Float[Array, ""]:
    """Of the work that remains, when a share `progress` of the game has been played."""
    schedule = jnp.array(_schedule(ranking, env), jnp.float32)
    ahead = jnp.linspace(progress, 1, 16, dtype=jnp.float32).clip(0, 1)
    # `jnp.interp` would search its points in a loop, whose every kernel a GPU's host launches.
    distance = ahead[:, None] * (len(schedule) - 1) - jnp.arange(len(schedule))[None]
    weights = (jnp.maximum(1 - jnp.abs(distance), 0) * schedule[None]).sum(1)
    return weights[0] / weights.mean() / (levels_left + 1)


def _schedule(ranking: Ranking, env: Environment) -> tuple[float, ...]:
    return _RISING if ranking._diversity_in(env) and ranking.rollout is None else _FALLING


def _stages(ranking: Ranking, env: Environment, count: int) -> tuple[Stage, ...]:
    schedule, progress = _schedule(ranking, env), np.linspace(0, 1, 100)
    weights = np.interp(progress, np.linspace(0, 1, len(schedule)), schedule)
    openings = _LAST_OPENING * np.linspace(0, 1, count) ** _OPENING_POWER
    return tuple(Stage(x, float(np.average(progress >= x, weights=weights))) for x in openings)


def _cost(stages: tuple[Stage, ...]) -> float:
    """In whole plays."""
    return sum(stage.cost for stage in stages)


def _stages_within(ranking: Ranking, env: Environment, plays: float) -> tuple[Stage, ...]:
    """The most stages that cost no more than so many whole plays."""
    for count in range(_MOST_STAGES, 1, -1):
        stages = _stages(ranking, env, count)
        if _cost(stages) <= plays:
            return stages
    return _stages(ranking, env, 1)


def _most_useful_width(ranking: Ranking, env: Environment) -> int:
    """A short game has only so many lines. A beam of rollouts may hold a position many times."""
    if ranking.rollout is not None:
        return _MOST_WIDTH
    moves = min(env.max_steps - 1, _MOST_WIDTH.bit_length())
    return min(ranking._children_in(env) ** moves, _MOST_WIDTH)


def _guessed_width(ranking: Ranking, env: Environment, seconds: float) -> float:
    """Before any measurement. A slot that is not expanded costs the same in any game."""
    candidate = _CANDIDATE_SECONDS * (3 if ranking._diversity_in(env) else 1)
    slot = ranking._children_in(env) * candidate + bytes_of_state(env).position * _BYTE_SECONDS
    share = _GUESSED_OVERHEAD_WITHOUT_NETWORK if ranking.network is None else _GUESSED_OVERHEAD
    return share * seconds / (slot * usual_steps(env))


def _affordable_width(pace: Pace, first: BeamSize, boards: int) -> float:
    """For one play of each board."""
    measured: Any = pace.size
    slots = measured.solver.width * measured.batch if measured else first.width * first.boards
    work_per_level = pace.work / boards / pace.steps
    slot_overhead = pace.overhead / slots
    by_moves = _ROOM_TO_WIDEN * work_per_level / (pace.work_per_simulation + slot_overhead)
    return min(by_moves, _MOST_OVERHEAD * work_per_level / max(slot_overhead, 1e-9))


def _most_teams(devices: int, most: float) -> int:
    """Teams are equal, and as small as possible, since each member pays the beam's overhead."""
    return max(x for x in range(1, devices + 1) if x <= most and devices % x == 0)


def _slot_bytes(ranking: Ranking, env: Environment) -> float:
    moves = 4 * env.max_steps  # a list of them
    rollout = 0 if ranking.rollout is None else moves
    candidate = _CANDIDATE_BYTES * (3 if ranking._diversity_in(env) else 1) + 3 * rollout
    slot = bytes_of_state(env).position + 2 * moves + rollout
    history = 16 * min(env.max_steps, LEVELS_KEPT)
    return 2 * slot + history + ranking._children_in(env) * candidate
