"""A search tree, or the ancestry of a beam."""

from collections.abc import Iterable
from typing import Any

import jax
import mctx
import numpy as np
from jaxtyping import Float, Int
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mcts_jax._base.pytree import require_range, take
from mcts_jax.adapters.mctx_conversions import from_mctx
from mcts_jax.plotting.boards import action_label
from mcts_jax.plotting.canvas import Animation, Picture
from mcts_jax.search.result import SearchResult
from mcts_jax.search.trees.tree import ROOT, Tree
from mcts_jax.solvers.record import SearchRecord, TreeOutline

_LABELLED_MOVES = 12  # of the root's, besides those of the solution
_INCHES_A_LEVEL = 0.14
_SOLUTION_COLOR = "#D55E00"


def plot_tree(
    tree: SearchResult | Tree | SearchRecord | mctx.PolicyOutput | mctx.Tree,
    index: int = 0,
    *,
    most_nodes: int = 300,
    env: Any = None,
    solution: Iterable[int] = (),
    title: str = "",
) -> Figure:
    """Draws the most visited nodes of a search: size shows visits, and shade the expected score.

    Args:
        tree: the result of `run_search` or of an mctx policy, its B trees, or the `record` of
            `solve`.
        index: which of the B roots.
        most_nodes: how many nodes to draw.
        env: the game, whose `describe_action` then labels the moves.
        solution: [T] actions, whose path is marked and labelled. For the result of `run_search` it
            is by default the principal variation.
        title: stands above the picture; by default, a record's own.

    Returns:
        The figure.
    """
    label = "the solution"
    if isinstance(tree, SearchResult) and not (solution := list(solution)):
        label, solution = "the principal variation", tree.principal_variation()[index].tolist()
    if isinstance(tree, SearchRecord):
        title = title or tree.title
    parent, action, visits, value = _nodes_of(tree, index)
    path = _follow(parent, action, solution)
    # No node has more visits than its parent, which is also older, so the choice is a tree.
    shown = np.union1d(np.argsort(-visits, kind="stable")[:most_nodes], path)
    above = np.searchsorted(shown, parent[shown])
    points, share = _layout(above), visits[shown] / max(visits[ROOT], 1)

    depth = points[:, 1].max()
    figure = Picture(9, min(max(4.5, depth * _INCHES_A_LEVEL), 20), title)
    axes = figure.subplots()
    _draw_edges(axes, points, above, share)
    on_path = np.searchsorted(shown, path)
    if len(path) > 1:
        axes.plot(*points[on_path].T, color=_SOLUTION_COLOR, label=label, zorder=2)
        axes.legend(loc="lower right")
    sizes = 10 + share * min(250, 2500 / max(depth, 1))
    dots = axes.scatter(points[:, 0], points[:, 1], s=sizes, c=value[shown], zorder=3)
    figure.colorbar(dots, label="expected score of the whole game")

    first_moves = np.flatnonzero(parent[shown] == ROOT)
    first_moves = first_moves[np.argsort(-share[first_moves], kind="stable")[:_LABELLED_MOVES]]
    for node in np.union1d(first_moves, on_path[1:]):
        move = action_label(env, int(action[shown[node]]))
        axes.annotate(move, points[node], (6, 2), textcoords="offset points", size=7, zorder=4)
    axes.set(xticks=[], ylabel="moves played", ylim=(depth + 0.5, -0.5))
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def animate_tree(
    tree: SearchResult | Tree | mctx.PolicyOutput | mctx.Tree, index: int = 0, *, frames: int = 30
) -> Animation:
    """Shows a tree as it grew. A node's size shows how many nodes then lay below it.

    Args:
        tree: the result of `run_search` or of an mctx policy, or its B trees.
        index: which of the B roots.
        frames: the most pictures. Early ones add a node each, and later ones ever more.

    Returns:
        An animation, which a notebook plays and whose `save(path)` writes a GIF.
    """
    require_range("frames", frames, 2)
    parent, _, _, value = _nodes_of(tree, index)
    points = _layout(parent)
    left, right, depth = points[:, 0].min(), points[:, 0].max(), points[:, 1].max()

    def draw(axes: Axes, count: int) -> None:
        # Nodes are numbered by age, so the first few are the tree as it once was.
        share = _subtree_sizes(parent[:count]) / count
        _draw_edges(axes, points[:count], parent[:count], share)
        shades = {"c": value[:count], "vmin": value.min(), "vmax": value.max()}
        axes.scatter(points[:count, 0], points[:count, 1], s=8 + 250 * share, zorder=3, **shades)
        axes.set(xticks=[], xlim=(left - 1, right + 1), ylim=(depth + 0.5, -0.5))
        axes.set(ylabel="moves played", title=f"{count:,} of {len(parent):,} nodes")
        axes.yaxis.set_major_locator(MaxNLocator(integer=True))

    counts = np.unique(np.geomspace(1, len(parent), frames).round().astype(int))
    return Animation(draw, counts.tolist(), inches=(9, 4.5))


def _draw_edges(
    axes: Axes,
    points: Float[np.ndarray, "N 2"],
    parent: Int[np.ndarray, " N"],
    share: Float[np.ndarray, " N"],
) -> None:
    """A line from each node to its parent, whose width shows the node's share of the tree."""
    lines = np.stack([points[parent[1:]], points[1:]], axis=1)
    axes.add_collection(LineCollection(list(lines), colors="0.7", linewidths=0.4 + 4 * share[1:]))


def _nodes_of(tree: Any, index: int) -> tuple[np.ndarray, ...]:
    """The parent, action, visits and expected score of each node of one tree."""
    if isinstance(tree, SearchRecord):
        return tuple(tree[1:5])
    if isinstance(tree, SearchResult):
        index *= tree.trees_a_root
        tree = tree.tree
    if isinstance(tree, mctx.PolicyOutput):
        tree = tree.search_tree
    if isinstance(tree, mctx.Tree):
        tree = from_mctx(tree)
    one = jax.device_get(take(TreeOutline.of(tree), index))
    return *(x[: one.size] for x in (one.parent, one.action, one.visits)), one.returns()


def _subtree_sizes(parent: Int[np.ndarray, " N"]) -> Float[np.ndarray, " N"]:
    sizes = np.ones(len(parent))
    for node in range(len(parent) - 1, ROOT, -1):
        sizes[parent[node]] += sizes[node]
    return sizes


def _follow(parent: np.ndarray, action: np.ndarray, actions: Iterable[int]) -> list[int]:
    """The nodes that `actions` pass through, as far as the tree goes."""
    path = [ROOT]
    for move in actions:
        children = np.flatnonzero((parent == path[-1]) & (action == int(move)))
        if not len(children):
            break
        path.append(int(children[0]))
    return path


def _layout(parent: Int[np.ndarray, " N"]) -> Float[np.ndarray, "N 2"]:
    """Each node stands at its depth, above the middle of its leaves."""
    depth, leaves, left, taken = np.zeros((4, len(parent)))
    for node in range(len(parent) - 1, ROOT, -1):
        leaves[node] = max(leaves[node], 1)
        leaves[parent[node]] += leaves[node]
    for node, above in enumerate(parent[1:], 1):
        depth[node], left[node] = depth[above] + 1, left[above] + taken[above]
        taken[above] += leaves[node]
    return np.column_stack([left + leaves / 2, depth])
