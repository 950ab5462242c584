"""A model's settings and the encoding of its table, as they are chosen from the training data."""

from dataclasses import dataclass, replace

import numpy as np

from tcnjax.config import CovariateRoles, FitConfig, Preparation, filled, limits
from tcnjax.config.fit import AnyModel
from tcnjax.data.history import History
from tcnjax.data.leads import Lead
from tcnjax.data.panel import Panel, bucket
from tcnjax.data.preprocessor import Preprocessor
from tcnjax.errors import InputError, check_whole, listing
from tcnjax.heads import Head, Quantiles
from tcnjax.layers.batch import Spec
from tcnjax.models.base import Model
from tcnjax.models.settings import Summary


@dataclass(frozen=True)
class ConfiguredModel:
    """A model with no open setting, the shape of its windows, and how a table is encoded for it."""

    model: AnyModel
    spec: Spec
    preprocessor: Preprocessor
    summary: Summary
    members: "tuple[ConfiguredModel, ...]" = ()  # the models that it combines

    @classmethod
    def under(
        cls, config: FitConfig, history: History, by_holiday: bool = False
    ) -> "ConfiguredModel":
        """``of``, with the settings of a Forecaster."""
        settings = (config.horizon, config.preparation, config.season)
        return cls.of(history, config.model, *settings, by_holiday)

    @classmethod
    def of(
        cls,
        history: History,
        model: Model,
        horizon: int,
        preparation: Preparation | None = None,
        season: int | None = None,
        by_holiday: bool = False,
    ) -> "ConfiguredModel":
        """Fit the preprocessor on ``history`` and let the model choose its defaults.

        With ``by_holiday``, each public holiday gets an effect of its own.
        """
        check_whole("horizon", horizon, 1, limits.HORIZON)
        check_covariates(model, history.covariates)
        settings = (horizon, preparation, season, by_holiday)
        members = tuple(
            cls.of(history.with_roles(m.uses), m, *settings) for m in model.combined_models
        )
        model = model.clone(models=[member.model for member in members]) if members else model
        preparation = filled(preparation or Preparation(), model.preparation())
        if model.head and (model.head.domain or model.head.whole):
            if preparation.log == "always":
                raise InputError(
                    f"A log transform does not go with the {type(model.head).__name__} head."
                )
            preparation = replace(preparation, log="never")
        preprocessor = Preprocessor.fit(history, preparation, season)
        if by_holiday and not model.faithful:
            calendar = preprocessor.calendar.with_holiday_effects(history)
            preprocessor = replace(preprocessor, calendar=calendar)
        leads: tuple[Lead, ...] = ()
        if model.starting_weights():
            preprocessor, leads = preprocessor.with_leads(history)
        lengths = history.lengths
        typical = int(np.median(lengths[lengths > 0]))
        seasons = tuple(preprocessor.seasons)
        sizes = (len(lengths), int(lengths.sum()), _coarse(typical))
        long = bucket(int(1.1 * np.quantile(lengths[lengths > 0], 0.9)))
        summary = Summary(horizon, *sizes, seasons, preprocessor.counts, long)
        model, roles = model.configure(summary), history.covariates
        spec = Spec(
            horizon, model.context or horizon, **model.spec_fields(summary),  # type: ignore[arg-type]
            seasons=seasons,
            counts=preprocessor.counts,
            drivers=preprocessor.calendar.marks + len(preprocessor.moments.keys() & roles.future),
            static_sizes=(bucket(len(preprocessor.ids)), *preprocessor.sizes(roles.static)),
            past_sizes=preprocessor.sizes(roles.past),
            future_sizes=preprocessor.sizes(roles.future),
            past_leads=leads,
        )  # fmt: skip
        return cls(model, spec, preprocessor, summary, members)

    def refreshed(self, history: History) -> "ConfiguredModel":
        """For further training on ``history``."""
        members = tuple(member.refreshed(history) for member in self.members)
        preprocessor = self.preprocessor.refreshed(history)
        return replace(self, preprocessor=preprocessor, members=members)

    @property
    def head(self) -> Head:
        """Which values the forecasts can take."""
        if self.model.is_network:
            return self.model.output
        if len(heads := {member.head for member in self.members}) == 1:
            return heads.pop()
        return Quantiles(counts=any(h.whole for h in heads) if heads else self.spec.counts)

    @property
    def training_spec(self) -> Spec:
        """The shape of a training window. The network that trains may see less than the model."""
        trained = self.model.last_stage()
        return replace(self.spec, context=trained.context or self.spec.context)

    def encode(self, history: History, later: int = 0) -> Panel:
        """Encode ``history``. Values that the head cannot give are refused.

        The calendar also serves origins up to so many steps ``later`` than a series' end.
        """
        head, spec = self.head, self.spec
        if head.domain:
            rule = f"The {type(head).__name__} head needs {head.domain}"
            history.refuse(head.rejects(history.y), rule)
        after = spec.horizon + spec.lookahead + later
        dated = "hours" in self.model.further_inputs
        return self.preprocessor.encode(history, spec.history, after, dated)


def _coarse(length: int) -> int:
    """Round down to three significant bits, so that another week of data changes no default."""
    grain = 2 ** max(length.bit_length() - 3, 0)
    return length // grain * grain


def check_covariates(model: Model, covariates: CovariateRoles) -> None:
    """Refuse a kind of covariate that ``model`` would ignore."""
    for kind in ("static", "past", "future"):
        if (names := getattr(covariates, kind)) and kind not in model.uses:
            raise InputError(
                f"{type(model).__name__}, as set up, cannot use {kind} covariates "
                f"({listing(names)}). Leave them out, or use a model that can, such as ForkTCN."
            )
