"""The progress bar, on standard error."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeRemainingColumn

Report = Callable[..., None]  # is given the task, the share that is done, and perhaps a remark


@contextmanager
def progress_bar(wanted: bool | None) -> Iterator[Report]:
    """Yield a function that moves the bar. Where there is no terminal, it prints a few lines."""
    console = Console(stderr=True)
    live = console.is_terminal or console.is_jupyter
    columns = (
        TextColumn("{task.description}"), BarColumn(), TextColumn("{task.percentage:3.0f}%"),
        TextColumn("{task.fields[remark]}"), TimeRemainingColumn(elapsed_when_finished=True),
    )  # fmt: skip
    hidden = wanted is False or not live
    bar = Progress(*columns, console=console, disable=hidden, redirect_stdout=False)
    tasks, printed = {}, set()

    def report(task: str, share: float, remark: str = "") -> None:
        if task not in tasks:
            tasks[task] = bar.add_task(task, total=1, remark=remark)
        bar.update(tasks[task], completed=share, remark=remark)
        if wanted and not live and (mark := (task, int(share * 5))) not in printed:
            printed.add(mark)
            left = bar.tasks[tasks[task]].time_remaining
            said = (f"{task}: {share:.0%}", remark, f"{left:.0f} s left" if left else "")
            console.print(", ".join(filter(None, said)))

    if bar.disable:
        yield report
    else:
        with bar:
            yield report
