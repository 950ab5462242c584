"""Today's prior for a model that was saved with another version of it."""

from dataclasses import replace

from tcnjax.data.history import History
from tcnjax.notes import tell, warning
from tcnjax.pipeline.fit import hold_out, without_plan
from tcnjax.pipeline.fitted import FittedModel
from tcnjax.training.trainer import Job


def with_todays_prior(fitted: FittedModel) -> FittedModel:
    """All that was trained stays, and so do the network's share and the calibration."""
    if not (fitted.method.has_prior or fitted.sums):
        return fitted
    history = fitted.cleaned(fitted.history).history if len(fitted.history) else None
    sums = fitted.sums
    if sums:
        sums = _renewed(sums, history and fitted.tree(history).history_of_sums(fitted.drivers))
    how = "adapted again to its table" if history else "which is not adapted, since it has no table"
    text = (
        "This model was saved with another version of the pretrained prior. It now has today's, "
        f"{how}, so its forecasts differ a little. Save it, so that this is done only once."
    )
    tell(notes := [warning("new_prior", text)])
    return replace(_renewed(fitted, history), sums=sums, notes=fitted.notes + notes)


def _renewed(fitted: FittedModel, history: History | None) -> FittedModel:
    method, training, job = fitted.method, fitted.config.training, None
    if history and method.has_prior:
        past = fitted.cleaner.while_open(without_plan(history))
        job = Job(hold_out(method, training, past, past.lengths, None), method.settle(training))
    return replace(fitted, variables=method.with_todays_prior(fitted.variables, job))
