"""Says what a long call is doing: as a bar in a terminal or notebook, and as lines in a log."""

import contextlib
import html
import os
import sys
import time
from collections.abc import Iterator
from typing import TextIO


class Bar:
    """Shows nothing. `show_progress` gives one that does."""

    def stage(self, text: str) -> None:
        """A new stage begins."""

    def advance(self, share: float, detail: str = "") -> None:
        """So much of the stage is done."""


@contextlib.contextmanager
def show_progress(visible: bool) -> Iterator[Bar]:
    if not visible:
        yield Bar()
    elif _is_notebook():
        with contextlib.closing(_NotebookBar()) as bar:
            yield bar
    elif sys.stderr.isatty():
        with contextlib.closing(_TerminalBar()) as terminal:
            yield terminal
    else:
        yield _Lines()


def say(line: str, stream: TextIO) -> None:
    """A reader that has left, as `head` does, must not end the work."""
    try:
        print(line, file=stream, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def _is_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return hasattr(ipython and ipython.get_ipython(), "kernel")


class _Throttled(Bar):
    _seconds: float  # between updates

    def __init__(self) -> None:
        self._text, self._shown_at = "", 0.0

    def stage(self, text: str) -> None:
        self._text, self._shown_at = text, time.monotonic()
        self._show(text, None)

    def advance(self, share: float, detail: str = "") -> None:
        if time.monotonic() - self._shown_at >= self._seconds:
            self._shown_at = time.monotonic()
            self._show(detail or self._text, share)

    def _show(self, text: str, share: float | None) -> None:
        raise NotImplementedError


class _Lines(_Throttled):
    _seconds = 15.0

    def _show(self, text: str, share: float | None) -> None:
        say(text if share is None else f"{text}: {share:.0%}", sys.stderr)


class _TerminalBar(_Throttled):
    _seconds = 0.1

    def __init__(self) -> None:
        import rich.console
        import rich.progress

        super().__init__()
        console = rich.console.Console(stderr=True)
        self._bar = rich.progress.Progress(
            console=console, transient=True, redirect_stdout=sys.stdout.isatty()
        )
        self._task = self._bar.add_task("", total=None)
        self._bar.start()

    def _show(self, text: str, share: float | None) -> None:
        total = None if share is None else 1
        self._bar.update(self._task, description=text, total=total, completed=share or 0)

    def close(self) -> None:
        self._bar.stop()


class _NotebookBar(_Throttled):
    """Plain HTML, since Rich's and tqdm's bars need ipywidgets there."""

    _seconds = 0.25

    def __init__(self) -> None:
        from IPython.display import display

        super().__init__()
        self._output = display({"text/plain": ""}, raw=True, display_id=True)

    def _show(self, text: str, share: float | None) -> None:
        bar = "<progress>" if share is None else f'<progress value="{share:.3f}">'
        forms = {"text/html": f"{bar}</progress> {html.escape(text)}", "text/plain": text}
        self._output.update(forms, raw=True)

    def close(self) -> None:
        self._output.update({"text/plain": ""}, raw=True)
