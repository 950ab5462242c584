"""From a recipe and a history to a fitted model."""

import logging
from dataclasses import replace

import numpy as np

from tcnjax import hosts
from tcnjax.core.problem import Problem
from tcnjax.core.runner import Runner
from tcnjax.data.history import History
from tcnjax.data.ragged import Sizes
from tcnjax.errors import InputError, listing
from tcnjax.fitted import Fitted
from tcnjax.marginals import Marginals
from tcnjax.options import Training, filled
from tcnjax.recipe import Recipe
from tcnjax.residuals import Residuals
from tcnjax.training.fit import Fit, Trained, Watch
from tcnjax.training.settings import settle

logger = logging.getLogger("tcnjax")


def fit_history(
    recipe: Recipe,
    history: History,
    held: Sizes | None = None,
    start: Fitted | None = None,
    watch: Watch | None = None,
) -> Fitted:
    """Train on ``history``. ``held`` is how many of each series' last steps are validation data
    that the user gave; ``start`` is a model to fine-tune."""
    if (history.extents != history.lengths).any():
        history = history.select(np.arange(len(history)), history.lengths)
    training = recipe.training
    if held is not None:
        training = filled(training, Training(final_pass=0.0))
    problem = (
        start.problem
        if start
        else _problem(recipe, history if held is None else history.before(held))
    )
    problem = replace(problem, spec=replace(problem.spec, dtype=training.precision))
    training, notes = settle(training, problem), []
    with hosts.together():
        panel = problem.encode(history)
        if held is None:
            held = np.minimum(
                training.validation or 0,
                history.lengths // (2 if recipe.training.validation else 3),
            )
        short = (history.lengths > 0) & (history.lengths < problem.spec.context)
        dropped = short & (filled(recipe.preparation, problem.model.preparation()).short == "drop")
        if dropped.any():
            panel = panel._replace(lengths=np.where(dropped, 0, panel.lengths))
        if not panel.lengths.any():
            raise InputError(
                f"No series has the {problem.spec.context} steps of the context, or any value. "
                "Shorten the context, or pass short='pad'."
            )
    if short.any():
        verb = "Left out of training" if dropped.any() else "Padded"
        which = listing(np.array(history.names)[short], 5)
        notes.append(
            f"{verb} {short.sum():,} series shorter than the context of {problem.spec.context}: "
            f"{which}."
        )
        logger.log(logging.WARNING if dropped.any() else logging.INFO, notes[-1])
    ends = np.maximum(panel.lengths - held, 0)
    trained = Fit(problem, panel, ends, training, start.variables if start else None, watch).run()
    if skipped := sum(row["skipped"] for row in trained.log):
        notes.append(f"Skipped {skipped} training steps whose loss or gradient was not finite.")
        logger.warning(notes[-1])
    residuals = _residuals(recipe, problem, trained)
    if residuals is None:
        residuals = start.residuals if start else Residuals.none(recipe.horizon)
        notes.append(
            "There was no validation span, so no errors could be fitted for paths and calibration."
        )
    return Fitted(problem, trained.variables, residuals, trained.log, trained.score, notes)


def _problem(recipe: Recipe, history: History) -> Problem:
    return Problem.of(
        history, recipe.model, recipe.horizon, recipe.preparation, recipe.season, hosts.pool
    )


def _residuals(recipe: Recipe, problem: Problem, trained: Trained) -> Residuals | None:
    if trained.held_out is None:
        return None
    validation, head = trained.validation, problem.model.output
    knots = validation.knots(
        Runner.of(problem.model, problem.spec, recipe.training.devices), trained.held_out
    )
    floor = np.full(len(knots), 0 if problem.schema.never_negative else -np.inf)
    return Residuals.fit(
        Marginals(knots, floor, head.whole, head.ceiling), validation.y, hosts.pool
    )
