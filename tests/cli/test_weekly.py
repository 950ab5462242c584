"""What the commands of a planner's week do with files that are not as they should be."""

import re
import shlex

import pandas as pd
import pytest

import tcnjax as tj
from tcnjax.cli import app, main
from tests.cases import plan, sales

NAIVE = "--horizon 5 -m seasonalnaive"
TABLE = sales(3, 77)[["unique_id", "ds", "y"]]
ITEMS = pd.DataFrame(
    {"unique_id": ["s0", "s1", "s2"], "on_hand": 5, "lead_time": 1, "service_level": 0.9}
)
DUE = pd.DataFrame({"unique_id": ["s0", "s1"], "ds": ["2024-03-11", "2024-04-12"], "quantity": 9})


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    old = TABLE[TABLE.ds < "2024-03-11"]
    tables = {
        "sales": old,
        "week": TABLE.drop(old.index),
        "items": ITEMS,
        "due": DUE,
        "plan": plan(old),
    }
    for name, table in tables.items():
        table.to_csv(f"{name}.csv", index=False)

    def command(line):
        return main(shlex.split(line)), "".join(capsys.readouterr())

    assert command(f"fit sales.csv {NAIVE} -o m")[0] == 0
    return command


def stored():
    return tj.Forecaster.load("m").history()


def test_undo_gives_the_version_before_and_loses_nothing(command, tmp_path):
    assert command("update m --undo")[0] == 2
    first = stored()
    command("update m week.csv")
    second = stored()
    command("update m --ended s1")
    assert len(list(tmp_path.glob("m/copy-*"))) == 2 and len(first) < len(second) > len(stored())
    assert command("update m --undo")[0] == 0 and stored().equals(second)
    assert command("update m --undo")[0] == 0 and "s1" not in set(stored().unique_id)
    tj.Forecaster.load("m").save("m", table=False)
    assert len(list(tmp_path.glob("m/copy-*"))) == 1


def test_the_same_file_twice_does_not_use_up_the_undo(command):
    first = stored()
    for line in ("update m week.csv", "update m week.csv", "update m --undo"):
        assert command(line)[0] == 0
    assert stored().equals(first)


def test_each_table_takes_flags_of_its_own(command):
    right = command("order m items.csv --due due.csv --plan plan.csv")[1].partition("Notes")[0]
    ITEMS.rename(columns={"on_hand": "Stock"}).to_csv(
        "items.csv", index=False, sep=";", decimal=","
    )
    DUE.assign(ds="01/03/2024", ETA=["11/03/2024", "12/04/2024"]).to_csv("due.csv", index=False)
    pd.read_csv("plan.csv").rename(columns={"unique_id": "Item"}).to_csv("plan.csv", index=False)
    flags = "--column on_hand=Stock --time-col ETA --due.dayfirst --plan.id-col Item"
    assert command(f"order m items.csv --due due.csv --plan plan.csv {flags}")[1].startswith(right)


@pytest.mark.parametrize("suffix", ["csv", "tsv.gz"])
def test_no_id_is_a_formula_and_each_comes_back_as_it_was(command, suffix):
    for ids in (["=A1", "+1-2", "@x"], ["-7", "'=A1", "-2+3"]):
        TABLE.replace(dict(zip(ITEMS.unique_id, ids, strict=True))).to_parquet("t.parquet")
        assert command(f"forecast t.parquet {NAIVE} -o out.{suffix}")[0] == 0
        cells = pd.read_csv(f"out.{suffix}", sep="," if suffix == "csv" else "\t").unique_id
        assert set(cells[cells.str[0] != "'"]) <= {"-7"}
        assert set(tj.read_table(f"out.{suffix}", target_col="mean").unique_id) == set(ids)


def test_what_the_output_cannot_be_is_refused_before_the_fit(command, monkeypatch):
    monkeypatch.setattr("tcnjax.cli.run.fit_table", None)
    monkeypatch.setattr("tcnjax.cli.output._SHEET_ROWS", 14)
    for flags, words in (
        ("-o o.xlsx", "not 15"),
        ("--per h", "no totals"),
        ("--total 2024-03-12..2025-01-01", "horizon|beyond"),
    ):
        status, said = command(f"forecast sales.csv {NAIVE} {flags}")
        assert status == 2 and re.search(words, said)


def faulty(table):
    """The table as text, with one fault each time."""
    text = table.astype(str)
    yield text.assign(unique_id="é" + text.unique_id).to_csv(index=False).encode("cp1252")
    changed = [
        pd.concat([text, text[:1]]),
        text.rename(columns={"unique_id": "store"}).assign(item="x"),
    ]
    changed += [text.drop(columns=name) for name in text]
    changed += [text.assign(**{name: text[name].mask(text.index == 1, "x")}) for name in text]
    changed += [text.assign(**{text.columns[-1]: "1.250"})]
    if "ds" in text:
        changed += [
            text.assign(ds="01/02/2024"),
            text.rename(columns={"ds": "a"}).assign(b=text.ds),
        ]
        changed += [text.assign(ds=text.ds.mask(text.index == 1, text.ds + " 07:13:00"))]
    for one in changed:
        yield one.to_csv(index=False, sep=";").encode()


@pytest.mark.parametrize(
    "line",
    [
        "inspect {sales}",
        f"forecast {{sales}} {NAIVE} --plan {{plan}}",
        f"fit {{sales}} {NAIVE} --validation-data {{week}} -o n",
        "predict m {sales} --plan {plan}",
        "update m {week} -o n",
        "order m {items} --due {due} --plan {plan} --data {sales}",
        "explain m --data {sales} --plan {plan}",
        f"backtest {{sales}} {NAIVE}",
        f"simulate {{sales}} {{items}} --due {{due}} {NAIVE} --periods 3",
        "evaluate {week} {sales}",
        f"search {{sales}} {NAIVE} --trials 1 -o n",
    ],
    ids=lambda line: line.split()[0],
)
@pytest.mark.slow
def test_a_refusal_names_only_flags_that_its_command_takes(command, line, tmp_path, monkeypatch):
    def stop(*_, **__):
        raise tj.InputError("Far enough.")

    for work in (
        "cli.run.fit_table",
        "forecaster.fit_model",
        "evaluation.rolling.fit_model",
        "searching.trials._Search",
    ):
        monkeypatch.setattr(f"tcnjax.{work}", stop)
    files, named = {name: f"{name}.csv" for name in re.findall(r"{(\w+)}", line)}, set()
    for name, file in files.items():
        for content in faulty(pd.read_csv(file).reset_index(drop=True)):
            (tmp_path / "bad.csv").write_bytes(content)
            status, said = command(line.format(**{**files, name: "bad.csv"}))
            assert status in (0, 2), said
            refusal = said.partition("tcnjax: ")[2].partition("Notes:")[0]
            named |= {*re.findall(r"--[a-z-]+\.?(?=,)|--[a-z-]+", refusal)}
    taken = [n for a in app[line.split()[0]].assemble_argument_collection() for n in a.names]
    assert len(named) >= 5
    assert not [
        f for f in named if not any(n == f or n.startswith(f) * (f[-1] == ".") for n in taken)
    ]
