"""A search's folder: the Optuna study, and the model of its best trial."""

import shutil
import sqlite3
from functools import partial
from pathlib import Path
from typing import Any

import optuna
import pandas as pd
from optuna.trial import TrialState

from tcnjax.errors import InputError, listing
from tcnjax.io.places import Local, Remote, place_of
from tcnjax.pipeline.fitted import FittedModel
from tcnjax.pipeline.save import load_model, save_model
from tcnjax.storage import migrate
from tcnjax.storage.identity import differences
from tcnjax.storage.plain import as_read

_DATABASE = "study.db"
_STATES = {TrialState.COMPLETE: "complete", TrialState.PRUNED: "pruned", TrialState.FAIL: "failed"}


class Study:
    """With no folder, everything stays in memory."""

    def __init__(self, folder: Path | None, seed: int) -> None:
        self.folder, self.kept = folder, dict[int, FittedModel]()
        pruner = optuna.pruners.MedianPruner(n_startup_trials=3, n_warmup_steps=25)
        options: Any = {"pruner": pruner, "direction": "minimize", "load_if_exists": True}
        self.optuna = optuna.create_study(study_name="tcnjax", storage=self._storage(), **options)
        self.seed = seed
        migrate.check_format(self.optuna.user_attrs.get("format", 0), folder)

    def claim(self, theirs: dict[str, Any], identity: dict[str, Any]) -> None:
        """Take the study for the search with this ``identity``. ``theirs`` must not differ."""
        if differing := differences(theirs, identity := as_read(identity)):
            raise InputError(
                f"{self.folder} holds another search, which differs in {listing(differing)}. "
                "Choose another folder, or delete that one."
            )
        if not theirs:
            self.optuna.set_user_attr("format", migrate.FORMAT)
            self.optuna.set_user_attr("identity", identity)
        for trial in self.optuna.get_trials(states=[TrialState.RUNNING]):  # its process was killed
            self.optuna.tell(trial.number, state=TrialState.FAIL)
        seed = (self.seed + len(self.optuna.trials)) % 2**32
        self.optuna.sampler = optuna.samplers.RandomSampler(seed)

    def _storage(self) -> optuna.storages.BaseStorage:
        if (folder := self.folder) is None:
            return optuna.storages.InMemoryStorage()
        if isinstance(place := place_of(folder), Remote):
            raise InputError(
                f"A study is a database, which {place} cannot hold safely. Give study (--study) "
                "a local folder."
            )
        (place / _DATABASE).check_writable()
        if not (folder / _DATABASE).exists() and (place.is_file() or place.entries()):
            raise InputError(f"{folder} holds other files. Give the study a new or empty folder.")
        folder.mkdir(parents=True, exist_ok=True)
        try:
            # In an address, a ? or % in the folder's name would have a meaning.
            file = folder.absolute() / _DATABASE
            connect = partial(sqlite3.connect, file, check_same_thread=False)
            return optuna.storages.RDBStorage(f"sqlite:///{_DATABASE}", {"creator": connect})
        except Exception as error:  # from SQLAlchemy or SQLite
            if "disk is full" in str(error):
                raise OSError(f"Cannot write the study in {folder}: the disk is full.") from None
            raise InputError(f"The study in {folder} is damaged. Choose another folder.") from error

    @property
    def finished(self) -> list[optuna.trial.FrozenTrial]:
        """The trials that ran to an outcome; not repeats, nor those that were cut off."""
        return [t for t in self.optuna.get_trials(False, _STATES) if "seconds" in t.user_attrs]

    @property
    def best(self) -> optuna.trial.FrozenTrial | None:
        """The complete trial with the lowest score."""
        complete = [trial for trial in self.finished if trial.state == TrialState.COMPLETE]
        return min(complete, key=lambda trial: trial.value or 0.0, default=None)

    def complete(self, trial: optuna.Trial, score: float, model: FittedModel) -> None:
        """Record a trial. A best model is stored first, so that a kill cannot lose it."""
        before = self.best
        leads = before is None or score < (before.value or 0.0)
        if leads:
            self.kept = {trial.number: model}
            if self.folder:
                save_model(model, Local(self.folder / f"trial-{trial.number}"))
        self.optuna.tell(trial, score)
        if leads and before and self.folder:
            shutil.rmtree(self.folder / f"trial-{before.number}", ignore_errors=True)

    def best_model(self) -> FittedModel:
        """The model of the best trial."""
        if (best := self.best) is None:
            errors = [trial.user_attrs.get("error", "") for trial in self.finished]
            raise InputError(f"No trial of the search succeeded. {''.join(errors[-1:])}".strip())
        folder = Path(self.folder or "", f"trial-{best.number}")
        return self.kept.get(best.number) or load_model(Local(folder))[0]

    def leaderboard(self) -> pd.DataFrame:
        """A row for each trial: the complete ones first, the best on top."""
        rows = [
            {"trial": t.number, "model": t.params["model"], "state": _STATES[t.state]}
            | {"score": t.value, **t.user_attrs["settings"]}
            | {"seconds": t.user_attrs["seconds"], "error": t.user_attrs.get("error", "")}
            for t in self.finished
        ]
        frame = pd.DataFrame(rows).astype({"score": float})
        frame = frame[[*frame.columns.drop(["seconds", "error"]), "seconds", "error"]]
        rank = frame["state"].map(list(_STATES.values()).index)
        order = frame.assign(rank=rank).sort_values(["rank", "score"]).index
        return frame.loc[order].reset_index(drop=True)
