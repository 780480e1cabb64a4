"""The replay of formats 1 and 2, whose samples were a whole state, a policy and a value."""

from typing import Any

import jax
import numpy as np

from mcts_jax._base.pytree import joined, take
from mcts_jax.environment.instance import with_instance
from mcts_jax.training.replay import Queue, Replay, Samples

LAST_FORMAT = 2


def layout(like: Replay) -> dict[str, Any]:
    """Arrays with the names, and the shapes of a row, that those formats stored."""

    def old(queue: Queue) -> Queue:
        samples: Any = {"states": with_instance(queue.samples.positions, like.instances)}
        return queue._replace(samples=samples | queue.samples.targets)

    return {"training": old(like.training), "validation": old(like.validation)}


def migrated(stored: dict[str, Any], like: Replay) -> Replay:
    """On the host. It holds each instance once, and its rows are numbered over all devices."""
    old = [stored["training"], stored["validation"]]
    states = [queue.samples.pop("states") for queue in old]
    games: Any = [None, None]
    instances = None
    if like.instances is not None:
        instances = joined([_only(like.instances, x) for x in states])
        columns = [
            x.reshape(len(x), -1).view(np.uint8) for x in jax.tree.leaves(instances) if x.size
        ]
        _, firsts, rows = np.unique(np.hstack(columns), True, True, axis=0)
        instances = take(instances, firsts)
        games = np.split(rows.ravel().astype(np.int32), [len(old[0].samples["value"])])

    def new(queue: Any, own_states: Any, game: Any) -> Queue:
        samples = Samples(_only(like.training.samples.positions, own_states), queue.samples, game)
        return Queue(samples, queue.size.reshape(-1), queue.cursor.reshape(-1))

    training, validation = map(new, old, states, games)
    return Replay(training, validation, instances)


def _only(part: Any, states: Any) -> Any:
    """The arrays of `states` that `part` has too."""
    return jax.tree.map(
        lambda own, x: None if own is None else x, part, states, is_leaf=lambda x: x is None
    )
