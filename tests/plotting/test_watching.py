"""Watching a search or a game, and playing against a search."""

import jax
import numpy as np
import pytest
from PIL import Image

import mcts_jax as mj
from mcts_jax.envs import Gomoku, NoGo, SameGame
from mcts_jax.plotting.canvas import Picture

KEY, TIC_TAC_TOE = jax.random.key(0), Gomoku(size=3, line=3)
STRONG = mj.Player(mj.algorithms.uct(), 1000)


def drawn(animation, frame):
    axes = Picture(4, 4).subplots()
    animation._draw(axes, animation._frames[frame])
    return axes


def first_free_point(game):
    return min(set(range(9)) - set(game.actions))


@pytest.mark.parametrize("opponent_starts", [False, True])
@pytest.mark.slow
def test_a_careless_person_loses_to_a_search(opponent_starts):
    game = mj.plotting.InteractiveGame(TIC_TAC_TOE, STRONG, opponent_starts=opponent_starts)
    assert len(game.actions) == opponent_starts
    while game.outcome is None:
        game.move(first_free_point(game))
    assert (game.outcome, repr(game)) == (-1, "you lost")
    assert len(game.actions) % 2 == opponent_starts  # the search made the last move
    assert game._repr_png_().startswith(b"\x89PNG")
    with pytest.raises(ValueError, match="is over"):
        game.move(8)


def test_an_illegal_move_is_refused_and_changes_nothing():
    game = mj.plotting.InteractiveGame(TIC_TAC_TOE, STRONG).move(4)
    before = game.actions
    for action in (4, before[1], 9, -1):
        with pytest.raises(ValueError, match="illegal: choose from"):
            game.move(action)
    assert game.actions == before
    with pytest.raises(TypeError, match="has no `player`"):
        mj.plotting.InteractiveGame(SameGame(3, 3), STRONG)


@pytest.mark.parametrize(
    ("actions", "ending"),
    [([0, 3, 1, 4, 2], "the first"), ([0, 3, 1, 4, 8, 5], "the second"), ([0, 3], "neither")],
)
def test_a_watched_game_names_its_winner(actions, ending):
    animation = mj.plotting.animate_solution(TIC_TAC_TOE, TIC_TAC_TOE.init(KEY), actions)
    assert drawn(animation, -1).get_title().startswith(ending)


@pytest.mark.parametrize("env", [TIC_TAC_TOE, NoGo(3)], ids=["gomoku", "nogo"])
def test_the_first_players_stones_stay_black(env):
    animation = mj.plotting.animate_solution(env, env.init(KEY), [1, 5, 6])
    black, white = (0, 0, 0, 1), (1, 1, 1, 1)
    for frame in (2, 3):
        stones = [x for x in drawn(animation, frame).patches if hasattr(x, "radius")]
        colors = {tuple(x.center): x.get_facecolor() for x in stones}
        assert (colors[1, 0], colors[2, 1], len(colors)) == (black, white, frame)
    heat_map = mj.plotting.plot_heat_map(env, env.init(KEY), np.arange(9.0))
    assert heat_map.axes[0].images[0].get_array()[1, 2] == 5


def test_a_growing_tree_passes_through_the_trees_of_shorter_searches(tmp_path):
    states = mj.initial_states(TIC_TAC_TOE, KEY, 1)

    def searched(simulations):
        search = STRONG.algorithm
        return mj.run_search(
            TIC_TAC_TOE, states, KEY, search, num_simulations=simulations, max_nodes=1001
        )

    animation = mj.plotting.animate_tree(searched(24), frames=3)
    assert animation._frames == [1, 5, 25]
    depths = drawn(animation, 1).collections[1].get_offsets()[:, 1]
    assert depths.tolist() == searched(4).depths()[0, :5].tolist()
    animation.save(tmp_path / "tree.gif")
    assert Image.open(tmp_path / "tree.gif").n_frames == 3


def test_a_learning_curve_starts_from_the_untrained_agent():
    first = {"generation": 1, "mean_score": 1, "loss": 1, "evaluation_score": 7}
    baseline = {"untrained_score": 3, "untrained_margin": 1}

    def evaluations(line):
        axes = mj.plotting.plot_learning_curve([line]).axes[0]
        (curve,) = (curve for curve in axes.lines if curve.get_label() == "evaluation")
        return curve.get_xydata().tolist()

    assert evaluations(first | baseline) == [[0, 3], [1, 7]]
    assert evaluations(first) == [[1, 7]]


@pytest.mark.parametrize("first, last", [(1.2, 21), (0.3, 4), (0.12, 8), (2, 3), (0.01, 7200)])
def test_the_labels_of_the_time_axis_stay_apart(first, last):
    figure = mj.plotting.plot_score_against_time({"search": [(first, 1), (last, 2)]})
    figure.draw_without_rendering()
    labels = [label for label in figure.axes[0].get_xticklabels(which="both") if label.get_text()]
    shown = [label for label in labels if first <= label.get_position()[0] <= last]
    boxes = [label.get_window_extent() for label in shown]
    assert len(boxes) > 1
    assert [box.count_overlaps(boxes) for box in boxes] == [1] * len(boxes)


def test_a_curve_may_have_any_name():
    figure = mj.plotting.plot_score_against_time({"_base": [(1, 2)], "new": [(1, 3)]})
    assert [x.get_text() for x in figure.axes[0].get_legend().texts] == ["_base", "new"]
