"""What a run shows of itself: progress, metrics, a picture and TensorBoard events."""

import io
from collections.abc import Callable
from pathlib import Path

from mcts_jax._files import write_whole
from mcts_jax._progress import Progress
from mcts_jax.plotting.curves import plot_learning_curve
from mcts_jax.recipes.flat import TrainingConfig
from mcts_jax.training import run_folder

_SHOWN = {"mean_score": ".6g", "evaluation_score": ".6g", "loss": ".3f", "seconds": ".1f"}


class Display:
    """Progress, and a line for each generation."""

    def __init__(self, bar: Progress, generations: int, visible: bool) -> None:
        self._bar, self._generations, self._visible = bar, generations, visible

    def reporter(self, generation: int) -> Callable[[str, int, int], None]:
        def report(stage: str, done: int, total: int) -> None:
            detail = f"{stage} {done:,}/{total:,} in generation {generation} of {self._generations}"
            self._bar.advance((generation - 1) / self._generations, detail)

        return report

    def generation(self, metrics: dict[str, float]) -> None:
        shown = [f"{x} {metrics[x]:{form}}" for x, form in _SHOWN.items() if x in metrics]
        if self._visible:
            print(f"generation {metrics['generation']}: {', '.join(shown)}", flush=True)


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
