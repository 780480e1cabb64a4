"""Format 4 gives a model one default search, and its checksum covers its description."""

from typing import Any

_WITHOUT_SOLUTIONS = ("NoGo", "Gomoku", "PgxGame")  # games of two players, or of chance
_WITHOUT_TREES = ("beam", "look-ahead", "policy-iteration")


def run(settings: dict[str, Any]) -> dict[str, Any]:
    kept = {name: x for name, x in settings.items() if name != "presets"}
    return kept | {"training": _options(settings["training"])}


def model(about: dict[str, Any]) -> dict[str, Any]:
    method, player, searches = (about["play"][x] for x in ("method", "player", "searches"))
    if about["game"]["name"] in _WITHOUT_SOLUTIONS or about["training"]["preset"] == "two-players":
        method = next(iter(searches))
    searches = {name: {"restart_noise": 0.0} | search for name, search in searches.items()}
    look_ahead = player if "class" in player else None
    play = {"method": method, "look_ahead": look_ahead, "searches": searches}
    game = about["game"]
    if game["name"] in ("PgxGame", "JumanjiGame"):  # whose options were left out if not JSON
        game = game | {"options": game.get("options", {"digest": "unknown"})}
    return about | {"game": game, "play": play, "training": _options(about["training"])}


def _options(old: dict[str, Any]) -> dict[str, Any]:
    """A tree method had mean backups, and ignored a leftover cost."""
    ignored = {} if old["method"] in _WITHOUT_TREES else {"leftover_cost": 0.0}
    return old | ignored | {"backup": "mean", "network_version": 1, "full_rate_generations": 0}
