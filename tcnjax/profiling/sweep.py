"""``tj.profile``: a table of what programs cost, for each combination of some settings."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias, TypeVar

import pandas as pd

from tcnjax.config import CovariateRoles, Training
from tcnjax.errors import InputError, check_choice, check_whole
from tcnjax.models import Model
from tcnjax.models.naming import distinct_names, make_network
from tcnjax.profiling.profile import Point, measured

T = TypeVar("T")
OneOrMore: TypeAlias = T | list[T]
_KINDS = ("future", "past", "static")


def profile(
    model: OneOrMore[Model | str | None] = None,
    *,
    horizon: OneOrMore[int] = 24,
    context: OneOrMore[int | None] = None,
    series: OneOrMore[int] = 100,
    length: OneOrMore[int] = 1000,
    training: OneOrMore[Training | None] = None,
    settings: Mapping[str, Any] | None = None,
    future: OneOrMore[int] = 0,
    past: OneOrMore[int] = 0,
    static: OneOrMore[int] = 0,
    xla_options: OneOrMore[dict[str, Any] | None] = None,
    repeats: int = 1,
    eager: bool = True,
    platform: str | None = None,
    text: bool = False,
) -> pd.DataFrame:
    """Measure what a model's train step and forecast cost to compile and to run.

    Each argument up to ``xla_options``, and each of the ``settings``, may be a list. Every
    combination is then measured. The data is simulated and daily. JAX's in-memory caches are
    cleared first; a persistent cache, if you have set one, is used. Only the network that is
    trained is counted.

    Args:
        model: A model or its name. Default: ``ForkTCN()``.
        horizon: Steps to forecast. Default: 24.
        context: Steps of history. Default: the model's.
        series: Series in the data. Default: 100.
        length: Their length in days. Default: 1,000.
        training: The batch size, devices and so on. Default: the model's.
        settings: Changes to the model's settings, as in ``{"layers": [1, 2, 4]}``. A tuple is one
            value. Default: none.
        future: The number of numeric future covariates. Default: 0.
        past: That of past ones. Default: 0.
        static: That of static ones. Default: 0.
        xla_options: For the compiler, on top of those of ``core.jit``, as in
            ``{"xla_backend_optimization_level": 0}``. Default: none.
        repeats: How often each program is built and timed. Default: 1.
        eager: Also run each step operation by operation, which is slow. Default: yes.
        platform: Lower for ``"cpu"``, ``"cuda"``, ``"rocm"`` or ``"tpu"``, with the forms of the
            layers that it gets. For another than this machine's, nothing is compiled or run.
            Default: this machine's.
        text: Also give each program's ``jaxpr`` and ``stablehlo``, as text. Default: no.

    Returns:
        A frame with the rows ``train`` and ``forecast``, under an index level for each list. It has
        the seconds to build each program (``trace_s``, ``lower_s``, ``compile_s``), its
        ``operations`` after unrolling and before XLA optimises it, the ``flops`` of its products
        and convolutions over all turns of its loops, ``memory_mb``, and ``step_ms``. Sizes are
        those of one device, in a mesh of ``data_devices`` by ``member_devices``. A time is the
        median of the repeats, and with several its ``_spread`` is the longest less the shortest.
        With ``eager``, it also has ``eager_ms`` and ``break_even``, the number of steps after which
        compiling has paid for itself.

    Raises:
        InputError: A setting is wrong.

    Example:
        >>> sizes = {"horizon": 3, "series": 4, "length": 40, "platform": "tpu"}
        >>> tj.profile("mlp", settings={"layers": [1, 2]}, **sizes).index.tolist()
        [(1, 'train'), (1, 'forecast'), (2, 'train'), (2, 'forecast')]
    """
    check_whole("repeats", repeats)
    check_choice("platform", platform, (None, "cpu", "cuda", "rocm", "tpu"))
    given: dict[str, Any] = {"model": model, "horizon": horizon, "series": series, "length": length}
    given |= {"training": training, "future": future, "past": past, "static": static}
    given["xla_options"] = xla_options
    changes = {"context": context, **(settings or {})}
    if clash := [name for name in changes if name in given]:
        raise InputError(f"{clash[0]} is an argument of profile, and no setting of a model.")
    lists = {name: x for name, x in (given | changes).items() if isinstance(x, list)}
    if empty := [name for name, values in lists.items() if not values]:
        raise InputError(f"The list for {empty[0]} is empty.")
    combinations = (dict(zip(lists, x, strict=True)) for x in itertools.product(*lists.values()))
    points = [_point(given | changes | own, [*changes]) for own in combinations]  # refuses early
    frames = [measured(point, repeats, eager, platform, text) for point in points]
    if not lists:
        return frames[0]
    keys = itertools.product(*(_labels(name, values) for name, values in lists.items()))
    return pd.concat(frames, keys=[*keys], names=[*lists])


def _point(given: dict[str, Any], settings: Sequence[str]) -> Point:
    check_whole("length", given["length"], 4)
    for kind in _KINDS:
        check_whole(kind, given[kind], 0)
    changes = {name: given[name] for name in settings if (name, given[name]) != ("context", None)}
    roles: Any = {kind: [f"{kind}_{n}" for n in range(given[kind])] for kind in _KINDS}
    return Point(
        model=make_network(given["model"], "A profile", **changes),
        horizon=given["horizon"],
        series=given["series"],
        length=given["length"],
        training=given["training"] or Training(),
        covariates=CovariateRoles(**roles),
        xla_options=given["xla_options"] or {},
    )


def _labels(name: str, values: list[Any]) -> list[Any]:
    """Numbers as they are, and anything else in words."""
    if name == "model":
        return distinct_names(make_network(model, "A profile") for model in values)

    def label(value: Any) -> Any:
        own = vars(value) if isinstance(value, Training) else value
        if not isinstance(own, dict):
            return own if isinstance(own, int | float) else "default" if own is None else str(own)
        return ", ".join(f"{k}={x}" for k, x in own.items() if x is not None) or "default"

    return list(map(label, values))
