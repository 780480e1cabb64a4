"""Problems with observations, written as a user would, and scores to measure them against."""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import optimize

_KNIGHT_MOVES = [(x, y) for x in (-2, -1, 1, 2) for y in (-2, -1, 1, 2) if abs(x) != abs(y)]


class Route(NamedTuple):
    stops: Array  # [2 · parcels, 2] the pickups, and then their deliveries
    is_done: Array
    place: Array


@dataclasses.dataclass(frozen=True)
class Courier:
    """Picks up and delivers every parcel by the shortest way, from the middle of a square."""

    parcels: int = 9

    @property
    def num_actions(self) -> int:
        return 2 * self.parcels

    max_steps = num_actions

    def init(self, key: Array) -> Route:
        stops = jax.random.uniform(key, (self.num_actions, 2))
        return Route(stops, jnp.zeros(self.num_actions, bool), jnp.full(2, 0.5))

    def legal_actions(self, route: Route) -> Array:
        is_ready = jnp.concatenate([jnp.ones(self.parcels, bool), route.is_done[: self.parcels]])
        return is_ready & ~route.is_done

    def step(self, route: Route, action: Array) -> tuple[Route, Array]:
        place = route.stops[action]
        after = route._replace(is_done=route.is_done.at[action].set(True), place=place)
        return after, -jnp.linalg.norm(place - route.place)

    def observe(self, route: Route) -> Array:
        partners = jnp.roll(route.stops, self.parcels, axis=0)
        is_pickup = jnp.arange(self.num_actions) < self.parcels
        flags = [route.is_done, self.legal_actions(route), is_pickup]
        return jnp.column_stack([route.stops - route.place, partners - route.place, *flags])


def best_route(route: Route) -> float:
    stops = [tuple(x) for x in route.stops.tolist()]
    parcels = len(stops) // 2

    @functools.cache
    def shortest(done: int, place: tuple[float, float]) -> float:
        ways = (
            math.dist(place, stop) + shortest(done | 1 << number, stop)
            for number, stop in enumerate(stops)
            if not done >> number & 1 and (number < parcels or done >> (number - parcels) & 1)
        )
        return min(ways, default=0)

    return -shortest(0, tuple(route.place.tolist()))


class Deliveries(NamedTuple):
    places: Array  # [1 + customers, 2] the depot, and then the customers
    demands: Array  # still to deliver
    here: Array
    load: Array


@dataclasses.dataclass(frozen=True)
class Routing:
    """Serves every customer by the shortest way, with a van that is refilled at the depot."""

    customers: int = 50
    capacity: int = 40

    @property
    def num_actions(self) -> int:
        return 1 + self.customers

    @property
    def max_steps(self) -> int:
        return 2 * self.customers

    def init(self, key: Array) -> Deliveries:
        places_key, demands_key = jax.random.split(key)
        places = jax.random.uniform(places_key, (self.num_actions, 2))
        demands = jax.random.randint(demands_key, (self.num_actions,), 1, 10).at[0].set(0)
        return Deliveries(places, demands, jnp.int32(0), jnp.int32(self.capacity))

    def legal_actions(self, day: Deliveries) -> Array:
        return ((day.demands > 0) & (day.demands <= day.load)).at[0].set(day.here != 0)

    def step(self, day: Deliveries, place: Array) -> tuple[Deliveries, Array]:
        load = jnp.where(place == 0, self.capacity, day.load - day.demands[place])
        after = Deliveries(day.places, day.demands.at[place].set(0), place, load)
        return after, -jnp.linalg.norm(day.places[place] - day.places[day.here])

    def observe(self, day: Deliveries) -> dict[str, Array]:
        offsets = [day.places - day.places[origin] for origin in (day.here, 0)]
        distances = [jnp.linalg.norm(offset, axis=1) for offset in offsets]
        flags = [day.demands > 0, self.legal_actions(day), jnp.arange(self.num_actions) == 0]
        rows = jnp.column_stack([*offsets, *distances, day.demands / self.capacity, *flags])
        return {"rows": rows, "load": day.load / self.capacity}


def savings(day: Deliveries) -> float:
    """Minus the length of Clarke and Wright's routes, joined in the order of what that saves."""
    distance = np.linalg.norm(day.places[:, None] - day.places[None], axis=-1).astype(float)
    saved = distance[0][:, None] + distance[0][None] - distance
    route_of = {customer: [customer] for customer in range(1, len(distance))}
    pairs = [(one, other) for one in route_of for other in range(1, one)]
    length = 2 * distance[0].sum()
    for one, other in sorted(pairs, key=lambda pair: -saved[pair]):
        first, second = route_of[one], route_of[other]
        are_ends = one in (first[0], first[-1]) and other in (second[0], second[-1])
        if first is second or not are_ends or day.demands[first + second].sum() > day.load:
            continue
        ending = first if first[-1] == one else first[::-1]
        joined = ending + (second if second[0] == other else second[::-1])
        route_of |= dict.fromkeys(joined, joined)
        length -= saved[one, other]
    return -length


class Field(NamedTuple):
    is_hole: Array
    has_knight: Array


def _attacked(has_knight: Array) -> Array:
    side, padded = len(has_knight), jnp.pad(has_knight, 2)
    return jnp.stack([padded[2 + x :, 2 + y :][:side, :side] for x, y in _KNIGHT_MOVES]).any(0)


@dataclasses.dataclass(frozen=True)
class Knights:
    """Places knights on a board with holes. Only the last is paid: 1 for each attacked square."""

    side: int = 8
    max_steps: int = 9

    @property
    def num_actions(self) -> int:
        return self.side**2

    def init(self, key: Array) -> Field:
        is_hole = jax.random.bernoulli(key, 0.15, (self.side, self.side))
        return Field(is_hole, jnp.zeros_like(is_hole))

    def legal_actions(self, field: Field) -> Array:
        is_free = ~field.is_hole & ~field.has_knight
        return is_free.ravel() & (field.has_knight.sum() < self.max_steps)

    def step(self, field: Field, action: Array) -> tuple[Field, Array]:
        has_knight = field.has_knight.at[jnp.divmod(action, self.side)].set(True)
        score = (_attacked(has_knight) & ~field.is_hole).sum(dtype=jnp.float32)
        return field._replace(has_knight=has_knight), score * (has_knight.sum() == self.max_steps)

    def observe(self, field: Field) -> Array:
        planes = [field.is_hole, field.has_knight, _attacked(field.has_knight)]
        return jnp.stack(planes, axis=-1).astype(jnp.float32)


def best_knights(field: Field) -> float:
    """Over a variable for each square's knight, and one for whether it is attacked."""
    squares = np.argwhere(~field.is_hole)
    attacks, count = abs(squares[:, None] - squares[None]).prod(-1) == 2, len(squares)
    is_knight = np.repeat([1.0, 0.0], count)
    constraints = [
        optimize.LinearConstraint(np.hstack([attacks, -np.eye(count)]), lb=0),
        optimize.LinearConstraint(is_knight, ub=Knights.max_steps),
    ]
    return -optimize.milp(is_knight - 1, constraints=constraints, integrality=1, bounds=(0, 1)).fun


@dataclasses.dataclass(frozen=True)
class EightPuzzle:
    """Scrambled by 1 to 30 random moves. Only `is_goal` tells what is wanted."""

    num_actions: int = 4
    max_steps: int = 40

    def init(self, key: Array) -> Array:
        count_key, moves_key = jax.random.split(key)

        def scramble(number: Array, tiles: Array) -> Array:
            logits = jnp.where(self.legal_actions(tiles), 0, -jnp.inf)
            action = jax.random.categorical(jax.random.fold_in(moves_key, number), logits)
            return self.step(tiles, action)[0]

        return jax.lax.fori_loop(
            0, jax.random.randint(count_key, (), 1, 31), scramble, jnp.arange(9)
        )

    def legal_actions(self, tiles: Array) -> Array:
        row, column = jnp.divmod(tiles.argmin(), 3)
        return jnp.stack([row > 0, row < 2, column > 0, column < 2])

    def step(self, tiles: Array, action: Array) -> tuple[Array, Array]:
        blank = tiles.argmin()
        moved = blank + jnp.array([-3, 3, -1, 1])[action]
        return tiles.at[blank].set(tiles[moved]).at[moved].set(0), jnp.float32(-1)

    def is_goal(self, tiles: Array) -> Array:
        return (tiles == jnp.arange(9)).all()

    def observe(self, tiles: Array) -> Array:
        return jax.nn.one_hot(tiles, 9).ravel()
