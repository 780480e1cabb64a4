"""What a run shows of itself: progress, metrics, a picture and TensorBoard events."""

import io
import sys
import tempfile
from pathlib import Path

from mcts_jax._base import devices
from mcts_jax._base.files import write_whole
from mcts_jax._base.messages import Bar, say
from mcts_jax.config.options import TrainingConfig
from mcts_jax.environment import Environment
from mcts_jax.models.interface import one_observation
from mcts_jax.networks.layout import Layout
from mcts_jax.plotting.curves import plot_learning_curve
from mcts_jax.training import run_folder

_SHOWN = {"mean_score": ".6g", "evaluation_score": ".6g", "loss": ".3f", "seconds": ".1f"}
_BASELINES = ("untrained_score", "plain_search_score")


class Display:
    """Progress, and a line for each generation."""

    def __init__(self, bar: Bar, visible: bool) -> None:
        self._bar, self._visible = bar, visible

    def start(self, config: TrainingConfig) -> None:
        source = f" from the preset {config.preset}" if config.preset else ""
        self.note(f"training{source} on {devices.describe(devices.global_mesh())}")
        self._bar.stage(f"compiling {config.method}")

    def reading(self, env: Environment, config: TrainingConfig) -> None:
        observation = one_observation(env)
        layout = Layout.of(observation, env.num_actions, config.network_version)
        self.note(f"the network reads {layout.describe(observation)}")

    def note(self, line: str) -> None:
        if self._visible:
            say(line, sys.stderr)

    def advance(self, share_done: float, detail: str) -> None:
        self._bar.advance(min(share_done, 1), detail)

    def generation(self, metrics: dict[str, float], seconds_left: float | None) -> None:
        if not self._visible:
            return
        shown = [_shown(metrics, x, form) for x, form in _SHOWN.items() if x in metrics]
        if seconds_left is not None and seconds_left >= 90:
            shown.append(f"about {_duration(seconds_left)} left")
        kind = " (jump start)" if metrics.get("jump_start") else ""
        say(f"generation {metrics['generation']}{kind}: {', '.join(shown)}", sys.stdout)
        if baselines := [_shown(metrics, x, ".6g") for x in _BASELINES if x in metrics]:
            say(f"baselines: {', '.join(baselines)}", sys.stdout)


def _duration(seconds: float) -> str:
    return f"{seconds / 60:.0f} minutes" if seconds < 5400 else f"{seconds / 3600:.1f} hours"


def _shown(metrics: dict[str, float], name: str, form: str) -> str:
    """A score comes with its 95% interval, and with its rating or the share that was solved."""
    text, kind = f"{name} {metrics[name]:{form}}", name.removesuffix("_score")
    if margin := metrics.get(f"{kind}_margin"):
        text += f" ± {margin:.3g}"
    if (rating := metrics.get(f"{kind}_rating")) is not None:
        text += f" ({rating:+.0f} Elo)"
    solved = metrics.get("solved" if name == "mean_score" else f"{kind}_solved")
    return text if solved is None else f"{text} ({solved:.0%} solved)"


def check_tensorboard(config: TrainingConfig) -> None:
    if config.tensorboard:
        try:
            import tensorboardX  # noqa: F401
        except ImportError as error:
            raise run_folder.RunError(
                "TensorBoard needs tensorboardX: pip install '.[tensorboard]'"
            ) from error


def write_reports(folder: Path, config: TrainingConfig, history: list[dict[str, float]]) -> None:
    """All of these follow from `history`, so a resumed run can write them again."""
    run_folder.write_metrics(folder, history)
    picture = io.BytesIO()
    plot_learning_curve(history).savefig(picture, format="png")
    write_whole(folder / "learning_curve.png", picture.getvalue())
    if config.tensorboard:
        _write_events(folder / "tensorboard", history[-1])


def _write_events(folder: Path, metrics: dict[str, float]) -> None:
    import tensorboardX

    folder.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as local:  # `folder` may be in a bucket
        suffix = f".{metrics['generation']}"
        with tensorboardX.SummaryWriter(local, filename_suffix=suffix) as writer:
            for name, value in metrics.items():
                writer.add_scalar(name, value, metrics["generation"])
        for file in Path(local).iterdir():
            write_whole(folder / file.name, file.read_bytes())
