"""One progress display for a whole call."""

import importlib.util
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich import progress as rich
from rich.console import Console


@contextmanager
def progress(
    title: str, total: int | None, show: bool, forks: bool = True
) -> Iterator[Callable[..., None]]:
    """Give a function that advances the display by a count, and may set its text.

    Unless the work `forks` processes, the clock also runs between the counts.
    """
    console = Console()
    # Without widgets, a notebook would get a warning in place of a bar.
    show = show and not (console.is_jupyter and importlib.util.find_spec("ipywidgets") is None)
    if not show:
        yield lambda count, text="": None
        return
    columns = (
        rich.TextColumn(title),
        rich.BarColumn(),
        rich.MofNCompleteColumn(),
        rich.TimeElapsedColumn(),
        rich.TextColumn("{task.description}", markup=False),
    )
    # PyMC forks its chains, which is unsafe while a thread redraws the bar.
    with rich.Progress(
        *columns, console=console, auto_refresh=not forks, refresh_per_second=2
    ) as display:
        task = display.add_task("", total=total)

        def advance(count: int, text: str = "") -> None:
            if total is not None:
                count = min(count, total - int(display.tasks[0].completed))
            display.update(task, advance=count, description=text, refresh=True)

        yield advance
