"""What a run shows of itself: progress, metrics, a picture and TensorBoard events."""

import contextlib
import io
from pathlib import Path

from rich.console import Console
from rich.progress import Progress

from mcts_jax._files import write_whole
from mcts_jax.plotting.curves import plot_learning_curve
from mcts_jax.training import run_folder
from mcts_jax.training.config import TrainingConfig

_SHOWN = {"mean_score": ".2f", "evaluation_score": ".2f", "loss": ".3f", "seconds": ".1f"}


class Display(contextlib.ExitStack):
    """Two progress bars, and a line a generation."""

    def __init__(self, generations: int, visible: bool) -> None:
        super().__init__()
        self._console = Console(quiet=not visible, highlight=False, markup=False)
        self._bars = Progress(
            console=self._console, transient=True, disable=not self._console.is_terminal
        )
        self._run = self._bars.add_task("generations", total=generations)
        self._stage = self._bars.add_task("compiling", total=None)
        self.enter_context(self._bars)

    def stage(self, name: str, done: int, total: int) -> None:
        self._bars.update(self._stage, description=name, completed=done, total=total)

    def generation(self, metrics: dict[str, float]) -> None:
        self._bars.update(self._run, completed=metrics["generation"])
        shown = [
            f"{name} {metrics[name]:{form}}" for name, form in _SHOWN.items() if name in metrics
        ]
        self._console.print(
            f"generation {metrics['generation']}: {', '.join(shown)}", soft_wrap=True
        )


def check_tensorboard(config: TrainingConfig) -> None:
    if config.tensorboard:
        try:
            import tensorboardX  # noqa: F401
        except ImportError as error:
            raise run_folder.RunError("TensorBoard needs the extra `tensorboard`") from error


def write_reports(folder: Path, config: TrainingConfig, history: list[dict[str, float]]) -> None:
    """All of these follow from `history`, so a resumed run can write them again."""
    run_folder.write_metrics(folder, history)
    picture = io.BytesIO()
    plot_learning_curve(history).savefig(picture, format="png")
    write_whole(folder / "learning_curve.png", picture.getvalue())
    if config.tensorboard:
        import tensorboardX

        with tensorboardX.SummaryWriter(str(folder / "tensorboard")) as writer:
            for name, value in history[-1].items():
                writer.add_scalar(name, value, history[-1]["generation"])
