"""From a table and a model to what the pure functions take."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tcnjax import limits
from tcnjax.batch import Spec
from tcnjax.data.columns import Covariates
from tcnjax.data.files import Source
from tcnjax.data.history import History
from tcnjax.data.panel import Panel, bucket
from tcnjax.data.schema import Pool, Schema
from tcnjax.data.table import load_table
from tcnjax.errors import InputError, check_whole, listing
from tcnjax.heads import Quantiles
from tcnjax.models.base import Model, Summary
from tcnjax.options import Names, Preparation, Reading, filled


@dataclass(frozen=True)
class Problem:
    """A model with its open fields settled, and how a table is encoded for it."""

    model: Model
    spec: Spec
    schema: Schema
    summary: Summary

    @classmethod
    def of(
        cls,
        history: History,
        model: Model,
        horizon: int,
        preparation: Preparation | None = None,
        season: int | None = None,
        pool: Pool = list,
    ) -> "Problem":
        """Fit the schema on ``history`` and let the model choose its defaults."""
        check_whole("horizon", horizon, 1, limits.HORIZON)
        check_covariates(model, history.covariates)
        preparation = filled(preparation or Preparation(), model.preparation())
        if model.head and (
            model.head.domain or (isinstance(model.head, Quantiles) and model.head.counts)
        ):
            if preparation.log == "always":
                raise InputError(
                    f"A log transform does not go with the {type(model.head).__name__} head."
                )
            preparation = replace(preparation, log="never")
        schema = Schema.fit(history, preparation, season, pool)
        lengths = np.array(pool(history.lengths.tolist()))
        typical = int(np.median(lengths[lengths > 0]))
        seasons = tuple(schema.seasons)
        summary = Summary(
            horizon, len(lengths), int(lengths.sum()), _coarse(typical), seasons, schema.counts
        )
        model, roles = model.configure(summary), history.covariates
        spec = Spec(
            horizon, model.context or horizon, **model.spec_fields(summary),  # type: ignore[arg-type]
            seasons=seasons,
            counts=schema.counts,
            drivers=schema.calendar.marks + sum(name in schema.moments for name in roles.future),
            static_sizes=(bucket(len(schema.ids)), *schema.sizes(roles.static)),
            past_sizes=schema.sizes(roles.past),
            future_sizes=schema.sizes(roles.future),
        )  # fmt: skip
        return cls(model, spec, schema, summary)

    def encode(self, history: History) -> Panel:
        """The panel of ``history``, whose values the head must be able to give."""
        head, spec = self.model.output, self.spec
        if head.domain:
            history.refuse(
                head.rejects(history.y), f"The {type(head).__name__} head needs {head.domain}"
            )
        return self.schema.encode(history, spec.history, spec.horizon + spec.lookahead)


def _coarse(length: int) -> int:
    """Round down to three significant bits, so that another week of data changes no default."""
    grain = 2 ** max(length.bit_length() - 3, 0)
    return length // grain * grain


def check_covariates(model: Model, covariates: Covariates) -> None:
    """Refuse a kind of covariate that ``model`` would ignore."""
    for kind in ("static", "past", "future"):
        if (names := getattr(covariates, kind)) and kind not in model.accepts:
            raise InputError(
                f"{type(model).__name__}, as set up, cannot use {kind} covariates "
                f"({listing(names)}). Leave them out, or use a model that can, such as ForkTCN."
            )


def prepare(
    data: Source,
    model: Model,
    *,
    horizon: int,
    season: int | None = None,
    future: Names = None,
    past: Names = None,
    static: Names = None,
    categorical: Names = None,
    available: str | None = None,
    preparation: Preparation | None = None,
    **reading: Any,
) -> tuple[Model, Spec, Panel]:
    """Read a table for your own loop: the configured model, the window's spec and the panel.

    The options are those of ``Forecaster``. Series are in the order of their sorted ids, each
    with room for a horizon after its end.
    """
    covariates = Covariates(future, past, static, categorical, available)  # type: ignore[arg-type]
    history = History.of(load_table(data, Reading.of(reading), covariates), covariates)
    problem = Problem.of(history, model, horizon, preparation, season)
    roomy = history.select(np.arange(len(history)), history.lengths + horizon)
    return problem.model, problem.spec, problem.encode(roomy)
