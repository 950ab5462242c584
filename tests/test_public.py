"""What is released stays. After adding to it, extend the list: python -m tests.test_public"""

import inspect
from pathlib import Path

import tcnjax as tj
from tcnjax.cli import app

LIST = Path(__file__).with_name("public.txt")
RETURNED = (tj.Forecast, tj.SparkForecast, tj.Backtest, tj.Simulation, tj.SearchResult)
OPAQUE = (tj.InputError, tj.TrainingError, tj.core.Panel, tj.core.Sampler)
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


def surface():
    found = {}
    for module in (tj, tj.core, tj.metrics):
        for name in module.__all__:
            item, label = getattr(module, name), f"{module.__name__}.{name}"
            built = callable(item) and item not in (*RETURNED, *OPAQUE)
            found[label] = arguments(item) if built else []
            members = EXTENDED.get(name, [])
            if item in (tj.Forecaster, *RETURNED):
                members = [m for m in (*vars(item), *inspect.get_annotations(item)) if m[0] != "_"]
            for member in members:
                method = getattr(item, member, None) if item in RETURNED else getattr(item, member)
                found[f"{label}.{member}"] = arguments(method) if callable(method) else []
    for command in (name for name in app if name[0] != "-"):
        flags = app[command].assemble_argument_collection(default_parameter=app.default_parameter)
        found[f"command.{command}"] = [n for flag in flags if flag.show for n in flag.names]
    return found


def listed():
    """A name that has gained arguments has a further line for them."""
    found = {}
    for name, *rest in map(str.split, LIST.read_text().splitlines()):
        found.setdefault(name, set()).update(rest)
    return found


def test_the_public_names_arguments_and_flags_are_the_listed_ones():
    own = {name: rest for name, rest in listed().items() if ".adapters." not in name}
    assert {name: set(rest) for name, rest in surface().items()} == own


def assert_listed(adapter):
    """For an adapter's own tests, which have its library. Its lines are added by hand."""
    assert set(arguments(adapter)) == listed()[f"{adapter.__module__}.{adapter.__qualname__}"]


def test_every_option_of_a_forecaster_is_a_flag_of_the_same_name():
    found = surface()
    options = [*found["tcnjax.Training"], *found["tcnjax.Preparation"], *found["tcnjax.Forecaster"]]
    options = {option.split(":")[-1] for option in options} - {"training", "preparation", "reading"}
    for command in ("forecast", "fit", "backtest", "search"):
        assert {f"--{name.replace('_', '-')}" for name in options} <= {*found[f"command.{command}"]}


if __name__ == "__main__":
    before = listed()
    with LIST.open("a") as file:
        for name, rest in surface().items():
            if name not in before or set(rest) - before[name]:
                print(name, *(word for word in rest if word not in before.get(name, ())), file=file)
