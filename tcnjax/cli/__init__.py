"""The ``tcnjax`` command: arguments in, files and reports out. JAX is imported only to work."""

import io
import os
import sys
from collections.abc import Sequence
from typing import Annotated

from cyclopts import App, CycloptsError, Parameter

from tcnjax import __version__
from tcnjax.cli import commands, demo, planning, questions, tools
from tcnjax.cli.messages import Messages
from tcnjax.errors import InputError, TrainingError

app = App(
    name="tcnjax",
    help="Probabilistic forecasts for many related time series.",
    version=__version__,
    default_parameter=Parameter(negative_iterable=(), negative_none=(), show_choices=True),
    result_action="return_value",
)
for _order, _command in enumerate((
    demo.demo, tools.inspect, commands.forecast, commands.fit, commands.predict, planning.update,
    questions.exceptions, planning.order, questions.explain, questions.what_if,
    questions.anomalies, commands.backtest, planning.simulate, planning.evaluate,
    commands.search, tools.export, tools.profile, tools.check,
)):  # fmt: skip
    app.command(_command, sort_key=_order)  # type: ignore[call-overload]


@app.meta.default
def _run(
    *words: Annotated[str, Parameter(show=False, allow_leading_hyphen=True)],
    strict: Annotated[
        bool,
        Parameter(negative=(), help="Do all the work, and exit with 3 if there was a warning."),
    ] = False,
) -> int:
    with Messages() as messages:
        app(words, exit_on_error=False, print_error=False)
    return 3 if strict and messages.warnings else 0


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns 1 for a failure, 2 for bad input, 3 for a warning under --strict, 130 for Ctrl-C."""
    if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
        sys.stdout.reconfigure(encoding="utf-8")  # a table in a pipe is UTF-8 in any locale
    try:
        return app.meta(arguments, exit_on_error=False, print_error=False) or 0
    except CycloptsError as error:
        return _fail(error.__cause__ if isinstance(error.__cause__, InputError) else error, 2)
    except InputError as error:
        return _fail(error, 2)
    except BrokenPipeError:  # the reader, such as head, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (TrainingError, OSError, MemoryError) as error:
        return _fail(error, 1)
    except KeyboardInterrupt:
        return _fail("Interrupted.", 130)


def _fail(cause: object, status: int) -> int:
    print(f"tcnjax: {str(cause) or type(cause).__name__}", file=sys.stderr)
    return status
