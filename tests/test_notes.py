"""Notes are sentences with fields, and a command ends with its warnings."""

import pickle
import re

import pytest

import tcnjax as tj
from tcnjax.cli import main
from tcnjax.notes import about, merged
from tests.cases import ROOT, sales


@pytest.fixture
def spiked():
    table = sales(8)[["unique_id", "ds", "y"]]
    return table.assign(y=table["y"].mask(table["ds"] == "2024-02-10", 1e6))


def test_a_note_names_all_its_series_and_survives_a_save_and_a_pickle(spiked, tmp_path):
    spiked = spiked.assign(ds=spiked["ds"].dt.strftime("%d/%m/%Y"))
    model = tj.Forecaster(horizon=5, training=tj.Training(steps=0)).fit(spiked)
    (warning,) = [note for note in model.notes if note.severity == "warning"]
    assert isinstance(warning, tj.Note) and warning.ids == tuple(f"s{n}" for n in range(8))
    model.save(tmp_path / "model")
    for notes in (
        tj.Forecaster.load(tmp_path / "model").notes,
        pickle.loads(pickle.dumps(model.notes)),
    ):
        assert [(note, vars(note)) for note in notes] == [(n, vars(n)) for n in model.notes]


def test_the_notes_of_parts_add_up_to_that_of_the_whole():
    def note(ids):
        return about(ids, "padded", "Padded $count series: $ids.")

    ids = [f"$id {n}" for n in range(9)]
    (found,) = merged([*note(ids[:2]), *note([]), *note(ids[2:])])
    assert [found] == note(ids) and found.ids == tuple(ids) and "Padded 9 series" in found


def test_strict_does_the_work_and_exits_with_3_after_a_warning(spiked, tmp_path, capsys):
    command = ["forecast", str(path := tmp_path / "t.csv"), "--horizon=5", "--steps=0", "-o"]
    spiked.to_csv(path, index=False)
    for flags, status in (([], 0), (["--strict"], 3)):
        assert main([*command, str(out := tmp_path / f"{status}.csv"), *flags]) == status
        assert out.exists() and capsys.readouterr().err.splitlines()[-1].startswith("Warning: Set")
    sales(8).to_csv(path, index=False)
    assert main([*command, str(out), "--strict"]) == 0
    assert len(capsys.readouterr().err.splitlines()) <= 3


def test_the_manual_lists_every_kind():
    source = "".join(path.read_text("utf-8") for path in (ROOT / "tcnjax").rglob("*.py"))
    made = r'\b(?:info|warning|inform|warn)\(\s*"(\w+)",|\babout\([^"]*"(\w+)",|"kind": "(\w+)"'
    kinds = {"".join(found) for found in re.findall(made, source)} - {"warning"}
    rows = re.findall(r"^\| (`.*?) \|", (ROOT / "docs" / "notes.md").read_text("utf-8"), re.M)
    listed = set(re.findall(r"`(\w+)`", "".join(rows)))
    assert len(kinds) > 60 and kinds - listed == set()
    assert [kind for kind in listed if f'"{kind}"' not in source] == []
