"""A search tree."""

import jax
import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mcts_jax.plotting.canvas import Picture
from mcts_jax.search.tree import ROOT, Tree


def plot_tree(tree: Tree, index: int = 0, *, most_nodes: int = 300) -> Figure:
    """The most visited nodes of one tree: size shows visits, and shade the whole game's value."""
    fields = (tree.parent, tree.visits, tree.value, tree.reward, tree.discount)
    parent, visits, value, reward, discount = jax.device_get(
        [x[index, : tree.size[index]] for x in fields]
    )
    # No node has more visits than its parent, which is also older, so the choice is a tree.
    shown = np.sort(np.argsort(-visits, kind="stable")[:most_nodes])

    depth, earned, weight = np.zeros(len(parent)), np.zeros(len(parent)), np.ones(len(parent))
    span = np.zeros(len(parent))  # leaves below
    for node in shown[::-1]:
        span[node] = max(span[node], 1)
        span[parent[node]] += span[node] if node != ROOT else 0
    left, taken = np.zeros(len(parent)), np.zeros(len(parent))
    for node, above in zip(shown[1:], parent[shown[1:]], strict=True):
        depth[node], left[node] = depth[above] + 1, left[above] + taken[above]
        taken[above] += span[node]
        earned[node] = earned[above] + weight[above] * reward[node]
        weight[node] = weight[above] * discount[node]

    points, share = np.column_stack([left + span / 2, depth]), visits / max(visits[ROOT], 1)
    figure = Picture(9, 4)
    axes = figure.subplots()
    lines = [points[[parent[node], node]] for node in shown[1:]]
    axes.add_collection(LineCollection(lines, colors="0.7", linewidths=0.4 + 4 * share[shown[1:]]))
    worth = (earned + weight * value)[shown]
    dots = axes.scatter(
        points[shown, 0], points[shown, 1], s=10 + 250 * share[shown], c=worth, zorder=2
    )
    figure.colorbar(dots, label="expected return from the root")
    axes.set(xticks=[], ylabel="depth", ylim=(depth.max() + 0.5, -0.5))
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    return figure
