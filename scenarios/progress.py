"""A progress bar for long work that shows in terminals and notebooks and stays out of logs."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import (
    BarColumn,
    Progress,
    TaskProgressColumn,
    TextColumn,
    TimeElapsedColumn,
)

Report = Callable[[int, int], None]


@contextmanager
def progress_bar(description: str = "Working") -> Iterator[Report]:
    """Show a progress bar while the block runs.

    Parameters
    ----------
    description : str
        The words in front of the bar.

    Yields
    ------
    callable
        Takes (done, total). Pass it as the ``progress`` argument of any long function.

    Examples
    --------
    >>> with progress_bar("Counting") as progress:
    ...     progress(1, 2)
    """
    console = Console(stderr=True)
    bar = Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
        console=console,
        transient=True,
        redirect_stdout=False,
        disable=not (console.is_interactive or console.is_jupyter),
    )
    with bar:
        task = bar.add_task(description, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)
