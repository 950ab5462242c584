"""What the manual shows stays. After a change, write the list again: python -m tests.test_public

A name or an argument that leaves the list needs an upgrade step in CHANGELOG.md.
"""

import inspect
from pathlib import Path

import tcnjax as tj
from tcnjax.cli import app
from tcnjax.config import Reading

LIST = Path(__file__).with_name("public.txt")
RETURNED = (
    tj.Forecast,
    tj.ForecastFunction,
    tj.SparkForecast,
    tj.Backtest,
    tj.Simulation,
    tj.SearchResult,
)
NOT_BUILT = (  # by users, so their arguments may change
    *(tj.InputError, tj.TrainingError, tj.Note),
    *(tj.core.Panel, tj.core.Sampler, tj.core.Batch, tj.core.TrainState),
)
SHARED = (tj.Training, tj.Preparation, Reading)  # their options are flags of several commands
EXTENDED = {
    "Model": [
        "defaults",
        "training",
        "preparation",
        "search_space",
        "starting_weights",
        "output",
        "uses",
    ],
    "Direct": ["history"],
    "Autoregressive": ["encode", "step"],
    "Head": ["size", "parameters", "distribution", "knots", "loss"],
    "Panel": ["lengths"],
    "TrainState": ["variables"],
    "Batch": ["but", "cast"],
    "Scale": ["apply", "expand", "as_input"],
    "CausalConv": ["prime", "step"],
    "Conductor": ["describe"],
    "Stack": ["prime", "step"],
    "Ensemble": ["weigh"],
    "Forchestra": ["paper"],
}


def arguments(function):
    """Those that may be given by position carry it."""
    given = inspect.signature(function).parameters.values()
    flax = ("parent", "name") * hasattr(function, "clone")
    given = [p for p in given if p.name not in ("self", *flax)]
    return [
        f"{n}:{p.name}" if p.kind <= p.POSITIONAL_OR_KEYWORD else p.name
        for n, p in enumerate(given)
    ]


def flags(command):
    found = app[command].assemble_argument_collection(default_parameter=app.default_parameter)
    return [name for flag in found if flag.show for name in flag.names if name[:5] != "--no-"]


def as_flags(*classes):
    return {f"--{name.split(':')[-1].replace('_', '-')}" for c in classes for name in arguments(c)}


def surface():
    found = {}
    for module in (tj, tj.core, tj.layers, tj.metrics):
        for name in module.__all__:
            item, label = getattr(module, name), f"{module.__name__}.{name}"
            built = callable(item) and item not in (*RETURNED, *NOT_BUILT)
            found[label] = arguments(item) if built else []
            members = ["with_state", "step"] if item is tj.layers.LSTM else EXTENDED.get(name, [])
            if item in (tj.Forecaster, *RETURNED):
                members = [m for m in (*dir(item), *inspect.get_annotations(item)) if m[0] != "_"]
            for member in members:
                method = getattr(item, member, None) if item in RETURNED else getattr(item, member)
                found[f"{label}.{member}"] = arguments(method) if callable(method) else []
    found["reading"] = [name.split(":")[-1] for name in arguments(Reading)]
    for command in (name for name in app if name[0] != "-"):
        found[f"command.{command}"] = [n for n in flags(command) if n not in as_flags(*SHARED)]
    return found


def listed():
    return {name: set(rest) for name, *rest in map(str.split, LIST.read_text().splitlines())}


def test_the_public_names_arguments_and_flags_are_the_listed_ones():
    own = {name: rest for name, rest in listed().items() if ".adapters." not in name}
    assert {name: set(rest) for name, rest in surface().items()} == own


def assert_listed(adapter):
    """For an adapter's own tests, which have its library. Its lines are added by hand."""
    assert set(arguments(adapter)) == listed()[f"{adapter.__module__}.{adapter.__qualname__}"]


def test_every_option_of_a_forecaster_is_a_flag_of_the_same_name():
    options = as_flags(tj.Forecaster, *SHARED) - {"--training", "--preparation", "--reading"}
    for command in ("forecast", "fit", "backtest", "simulate", "search"):
        assert options <= set(flags(command))
    for command in ("inspect", "predict", "update", "evaluate"):
        assert as_flags(Reading) <= set(flags(command))


if __name__ == "__main__":
    adapters = [line for line in LIST.read_text().splitlines() if ".adapters." in line]
    lines = [" ".join([name, *rest]) for name, rest in surface().items()]
    LIST.write_text("\n".join([*lines, *adapters, ""]))
