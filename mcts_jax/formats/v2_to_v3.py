"""Format 3 added options and a model's searches, and holds each instance of a replay once."""

from typing import Any, TypeAlias

import numpy as np

Json: TypeAlias = dict[str, Any]

_NEW_OPTIONS = {
    "minutes": 0.0,
    "commit": "solution",
    "games_per_update": 0,
    "random_moves": 0,
    "bounded_value": False,
    "auxiliary_weight": 0.0,
    "decay_share": 0.0,
    "muon": False,
    "reuse": 0.0,
    "symmetries": False,
}
_QUEUES = ("replay.training", "replay.validation")
_INSTANCES = "replay.instances"
_MAIN, _SMALL = {"network_number": 0}, {"network_number": 1}
_GUIDES = {"network": _MAIN, "small-network": _SMALL}


def run(settings: Json) -> Json:
    return settings | {"training": _NEW_OPTIONS | settings["training"], "generator": None}


def model(about: Json) -> Json:
    options = _NEW_OPTIONS | about["training"]
    one_array: list[Any] = [[], about["observation_shape"], "float32"]
    added = {"observation_parts": [one_array], "auxiliary_shape": None, "play": _play(options)}
    return added | about | {"training": options}


def old_replay_names(names: list[str]) -> list[str]:
    """A sample was a whole state with its targets, and pointed to no instance."""
    old = [_old_name(name, queue) for name in names for queue in _QUEUES]
    return [name for name in dict.fromkeys(old) if not name.endswith(".samples.game")]


def replay(old: dict[str, np.ndarray], names: list[str]) -> dict[str, np.ndarray]:
    of_instance = [name for name in names if name.startswith(_INSTANCES)]
    games = [f"{queue}.samples.game" for queue in _QUEUES]
    kept = (name for name in names if name not in (*of_instance, *games))
    arrays = {name: np.atleast_1d(old[_old_name(name, "")]) for name in kept}
    if games[0] not in names:
        return arrays

    tables = [np.concatenate([old[_old_name(x, queue)] for queue in _QUEUES]) for x in of_instance]
    lengths = [len(old[f"{queue}.samples.value"]) for queue in _QUEUES]
    columns = [table.reshape(len(table), -1).view(np.uint8) for table in tables]
    as_bytes = np.hstack([np.zeros((sum(lengths), 1), np.uint8), *columns])
    _, firsts, rows = np.unique(as_bytes, return_index=True, return_inverse=True, axis=0)
    arrays.update(zip(games, np.split(rows.ravel().astype(np.int32), lengths[:1]), strict=True))
    # Each device has a table of its own. Here all get the same.
    firsts = np.tile(firsts, len(arrays["replay.training.size"]))
    return arrays | {name: table[firsts] for name, table in zip(of_instance, tables, strict=True)}


def _old_name(name: str, queue: str) -> str:
    """An array of the instance was in each `queue`."""
    name = name.replace(_INSTANCES, f"{queue}.samples.states", 1)
    name = name.replace(".samples.positions", ".samples.states", 1)
    return name.replace(".samples.targets.", ".samples.", 1)


def _play(options: Json) -> Json:
    """How the releases before format 3 played a model of these options."""
    method: str = options["method"]
    player = _MAIN
    name = {"alphazero": "pv-mcts", "look-ahead": "policy-mcts"}.get(method, method)
    if method == "look-ahead":
        searches = _look_ahead_searches(options)
        player = searches["policy-mcts"]["evaluator"]["guide"] if options["candidates"] else _MAIN
    elif method == "beam":
        search = _search(options, _values(_MAIN), "value", keep_tree=True)
        searches = {"pv-mcts": search}
    else:
        searches = {name: _tree_search(options)}
    return {"method": name, "player": player, "searches": searches}


def _tree_search(options: Json) -> Json:
    method, rollout = options["method"], options["rollout"]
    main, small = (
        _of("Tempered", network=network, temperature=options["prior_temperature"])
        for network in (_MAIN, _SMALL)
    )
    if method == "policy-mcts":
        guide = _GUIDES.get(rollout)
        evaluator = _rollouts(main, guide, "uniform" if guide else rollout)
    elif method == "mpv-mcts":
        evaluator = _two_networks(small, main, options["large_share"])
    else:
        evaluator = _values(main)
    commit = {"policy-mcts": "solution", "pv-mcts": "value"}.get(method, "visits")
    search = _search(options, evaluator, commit, keep_tree=method == "pv-mcts")
    learns_improved = options["policy_target"] == "improved" and options["network"] != "value"
    if method == "gumbel" or learns_improved:
        return search | _gumbel(options["max_considered"], noise_scale=0.0)
    return search | {"selection": _puct(options["exploration"], dirichlet_fraction=0.0)}


def _look_ahead_searches(options: Json) -> Json:
    def look(network: Json, temperature: float, keep: int | None, candidates: int) -> Json:
        policy = options["rollout"] if candidates else "uniform"
        drawn = {"candidates": candidates or None, "policy": policy}
        return _of("LookAhead", network=network, temperature=temperature, keep=keep, **drawn)

    candidates = options["candidates"]
    rollouts = _rollouts(look(_MAIN, 0.5, 16, 0), look(_MAIN, 0.1, None, candidates), "uniform")
    main, small = (look(x, 1.0, 8, candidates and max(candidates, 8)) for x in (_MAIN, _SMALL))
    kept: Json = {"keep_tree": True, "drop_duplicates": "auto"}
    by_values = kept | {"selection": _puct(2.0), "backup": _of("MaxBackup", discount=1.0)}
    searches = {
        "policy-mcts": _search(options, rollouts, "solution", **kept),
        "pv-mcts": _search(options, _values(main), "value", **by_values),
        "gumbel": _search(options, rollouts, "solution", **_gumbel(16, noise_scale=1.0)),
    }
    if options["two_networks"]:
        evaluator = _two_networks(small, main, 0.125)
        searches["mpv-mcts"] = _search(options, evaluator, "visits", **by_values)
    return searches


def _search(options: Json, evaluator: Json, commit: str, **changes: Any) -> Json:
    usual = _of(
        "Algorithm",
        selection=_puct(options["exploration"]),
        normalization=_of("MaxMin"),
        evaluator=evaluator,
        backup=_of("Backup", discount=1.0),
        parallelism=_of("RelativeVirtualLoss", leaves=options["leaves"], weight=0.01),
        commit=commit,
        keep_tree=False,
        max_depth=None,
        new_nodes=1,
        transpositions=False,
        drop_duplicates=False,
        add_best_solution=False,
        restarts=0,
        chance=_of("ClosedLoop", max_outcomes=64, widening=2.0, exponent=0.5),
        ties="random",
        restart_noise=0.0,
    )
    return usual | changes


def _puct(c: float, dirichlet_fraction: float = 0.25) -> Json:
    noise = {"dirichlet_alpha": None, "dirichlet_fraction": dirichlet_fraction}
    return _of("PUCT", c=c, c_base=None, **noise)


def _gumbel(max_considered: int, noise_scale: float) -> Json:
    fixed = {"value_scale": 0.1, "visit_offset": 50.0, "forced_playouts": 2.0}
    return {
        "selection": _of("Gumbel", max_considered=max_considered, noise_scale=noise_scale, **fixed),
        "normalization": _of("CompletedQ", mixed=True, rescale=True, epsilon=None),
    }


def _values(network: Json) -> Json:
    return _of("ValueNetwork", network=network, leftover_cost=None)


def _rollouts(network: Json, guide: Json | None, policy: str) -> Json:
    unused = {"value_weight": None, "max_steps": None}
    return _of("Rollouts", policy=policy, guide=guide, network=network, **unused)


def _two_networks(small: Json, large: Json, large_share: float) -> Json:
    fixed = {"alpha": 0.5, "beta": 0.0, "leftover_cost": None}
    return _of("TwoNetworks", small=small, large=large, large_share=large_share, **fixed)


def _of(kind: str, **fields: Any) -> Json:
    return {"class": kind} | fields
