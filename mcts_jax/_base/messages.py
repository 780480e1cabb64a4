"""What the library tells its user: progress, and warnings of options without effect."""

import contextlib
import html
import math
import os
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from typing import TextIO, TypeAlias

import rich.console
import rich.markup
import rich.progress

Show: TypeAlias = Callable[[str, float | None], None]  # takes a text, and the share that is done


class Bar:
    """Shows its news at most once in so many `seconds`."""

    def __init__(self, show: Show, seconds: float) -> None:
        self._show, self._seconds = show, seconds
        self._text, self._shown_at = "", 0.0

    def stage(self, text: str) -> None:
        self._text, self._shown_at = text, time.monotonic()
        self._show(text, None)

    def advance(self, share: float, detail: str = "") -> None:
        if time.monotonic() - self._shown_at >= self._seconds:
            self._shown_at = time.monotonic()
            self._show(detail or self._text, share)


def show_progress(visible: bool) -> contextlib.AbstractContextManager[Bar]:
    """A bar in a terminal or a notebook, and lines in a log."""
    ipython = sys.modules.get("IPython")
    if not visible:
        return contextlib.nullcontext(Bar(lambda text, share: None, math.inf))
    if hasattr(ipython and ipython.get_ipython(), "kernel"):
        return _in_notebook()
    return _in_terminal() if sys.stderr.isatty() else contextlib.nullcontext(Bar(_log, 15))


def say(line: str, stream: TextIO) -> None:
    """A reader that has left, as `head` does, must not end the work."""
    try:
        print(line, file=stream, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def _log(text: str, share: float | None) -> None:
    say(text if share is None else f"{text}: {share:.0%}", sys.stderr)


@contextlib.contextmanager
def _in_terminal() -> Iterator[Bar]:
    def show(text: str, share: float | None) -> None:
        total = None if share is None else 1
        bar.update(task, description=rich.markup.escape(text), total=total, completed=share or 0)

    console, is_shared = rich.console.Console(stderr=True), sys.stdout.isatty()
    with rich.progress.Progress(console=console, transient=True, redirect_stdout=is_shared) as bar:
        task = bar.add_task("", total=None)
        yield Bar(show, 0.1)


@contextlib.contextmanager
def _in_notebook() -> Iterator[Bar]:
    """Plain HTML, since Rich's and tqdm's bars need ipywidgets there."""
    from IPython.display import display

    def show(text: str, share: float | None) -> None:
        bar = "<progress>" if share is None else f'<progress value="{share:.3f}">'
        forms = {"text/html": f"{bar}</progress> {html.escape(text)}", "text/plain": text}
        output.update(forms, raw=True)

    output = display({"text/plain": ""}, raw=True, display_id=True)
    try:
        yield Bar(show, 0.25)
    finally:
        output.update({"text/plain": ""}, raw=True)


class UnusedOptionWarning(UserWarning):
    """An option was given that has no effect."""

    @property
    def for_flag(self) -> str:
        """The message as a command gives it."""
        name, rest = str(self).split(" ", 1)
        return f"{flag_of(name)} {rest}"


def warn_unused(name: str, reason: str, *, stacklevel: int = 3) -> None:
    warnings.warn(f"{name} has no effect: {reason}", UnusedOptionWarning, stacklevel=stacklevel)


def flag_of(name: str) -> str:
    return f"--{name.replace('_', '-')}"
