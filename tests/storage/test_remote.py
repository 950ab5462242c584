"""Object stores: fsspec's in-memory one, and a mock of S3 on loopback with made-up keys."""

import os
import re
import uuid

import fsspec
import numpy as np
import pandas as pd
import pytest
from aiobotocore.client import AioBaseClient
from botocore.exceptions import ClientError

import tcnjax as tj
from tcnjax.cli import main
from tcnjax.io.places import place_of
from tcnjax.pipeline import save as storage
from tcnjax.training.checkpoints import Checkpoints
from tcnjax.training.state import LoopState
from tests.cases import assert_same, fit, output_of, plan, quantiles, sales, tiny
from tests.runtime.test_scaling import two_hosts


@pytest.fixture(scope="module")
def s3():
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    with pytest.MonkeyPatch.context() as patch:
        for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
            patch.setenv(name, "made-up")
        for name in ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE"):
            patch.setenv(name, os.devnull)
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("AWS_DEFAULT_REGION", "us-east-1")
        patch.setenv("no_proxy", "127.0.0.1")
        server.start()
        address = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
        patch.setitem(fsspec.config.conf, "s3", {"endpoint_url": address})
        fsspec.filesystem("s3").mkdir("bucket")
        yield
        server.stop()


@pytest.fixture(params=["memory", "s3"])
def root(request, tmp_path, monkeypatch):
    if request.param == "s3":
        request.getfixturevalue("s3")
    monkeypatch.chdir(tmp_path)
    yield f"{request.param}://bucket/{uuid.uuid4().hex}"
    assert not any(":" in path.name for path in tmp_path.iterdir())  # no local folder by that name


def store(root):
    return fsspec.filesystem(root.partition(":")[0])


def test_tables_are_read_from_files_and_partitioned_folders(root, table):
    store(root).pipe_file(f"{root}/sales.csv", table.to_csv(index=False).encode())
    for name, rows in table.groupby("unique_id"):
        content = rows.drop(columns="unique_id").to_parquet()
        store(root).pipe_file(f"{root}/sales/unique_id={name}/0.parquet", content)
    for name in ("sales.csv", "sales", "sales/"):
        found = tj.read_table(f"{root}/{name}")
        assert found["unique_id"].tolist() == table["unique_id"].tolist()
        np.testing.assert_allclose(found["y"], table["y"])
    with pytest.raises(tj.InputError, match=f"{root}/none.csv"):
        tj.read_table(f"{root}/none.csv")


def test_a_model_is_replaced_whole_or_not_at_all(root, monkeypatch, tmp_path):
    old, new = (fit(tiny("mlp"), seed=seed) for seed in (0, 1))
    old.save(f"{root}/model")
    put = store(root).put_file

    def all_but_the_manifest(source, target, **condition):
        if target.endswith("model.json"):
            raise ConnectionError("the line went down")
        put(source, target, **condition)

    with monkeypatch.context() as patched, pytest.raises(OSError, match="line went down"):
        patched.setattr(store(root), "put_file", all_but_the_manifest)
        new.save(f"{root}/model")
    assert_same(tj.Forecaster.load(f"{root}/model").variables, old.variables)
    new.save(f"{root}/model")
    entries = {name.partition("/model/")[2].partition("/")[0] for name in store(root).find(root)}
    assert len(entries) == 2  # the manifest and one copy
    store(root).get(f"{root}/model", str(tmp_path / "copy"), recursive=True)
    for place in (f"{root}/model", tmp_path / "copy"):
        np.testing.assert_array_equal(quantiles(tj.Forecaster.load(place)), quantiles(new))


def test_an_interrupted_fit_resumes_from_the_store(root, monkeypatch):
    save, saved = Checkpoints.save, []

    def interrupt(self, state, arrays):
        save(self, state, arrays)
        saved.append(state.step)
        if len(saved) == 1:
            raise KeyboardInterrupt

    monkeypatch.setattr(Checkpoints, "save", interrupt)
    options = {"checkpoint_dir": f"{root}/run", "checkpoint_every": 12}
    with pytest.raises(KeyboardInterrupt):
        fit(tiny("mlp"), **options)
    assert_same(fit(tiny("mlp"), **options).variables, fit(tiny("mlp")).variables)
    assert saved[:2] == [12, 24]
    assert sum(name.endswith("course.json") for name in store(root).find(root)) == 2
    with pytest.raises(tj.InputError, match=f"{root}/run holds checkpoints of another fit"):
        fit(tiny("mlp"), seed=5, **options)


def test_the_commands_read_and_write_addresses(root, table, capsys):
    store(root).pipe_file(f"{root}/sales.parquet", table.to_parquet())
    assert (
        main(["fit", f"{root}/sales.parquet", "--horizon=5", "--steps=0", "-o", f"{root}/m"]) == 0
    )
    assert main(["predict", f"{root}/m", "--start", "2024-03-13", "-o", f"{root}/next.csv"]) == 0
    with store(root).open(f"{root}/next.csv") as file:
        assert pd.read_csv(file)["ds"].agg(["min", "size"]).tolist() == ["2024-03-13", 30]
    said = capsys.readouterr().err
    assert said.count("Read 6 series in steps of 1 day, 2024-01-01 to 2024-03-10.") == 2
    assert f"Saved the model in {root}/m" in said and "Carried 6 series" in said


def test_what_cannot_be_done_safely_is_refused_before_training(root, table, monkeypatch, capsys):
    monkeypatch.setattr("tcnjax.pipeline.fit.fit_model", None)
    store(root).pipe_file(f"{root}/taken/notes.txt", b"mine")
    table.to_parquet("sales.parquet")
    places = {f"{root}/taken": "is not a tcnjax model", "ftp://127.0.0.1/m": "not a path that"}
    places |= {"s3://no-such-bucket/m": "Cannot write to"} if root.startswith("s3") else {}
    for place, cause in places.items():
        assert main(["fit", "sales.parquet", "--horizon=5", "-o", place]) == 2
        assert cause in capsys.readouterr().err
    with pytest.raises(tj.InputError, match="local folder"):
        tj.search(table, horizon=5, trials=1, study=f"{root}/study")


@pytest.fixture
def rights(s3, monkeypatch):
    """Refuse every request that ``rights`` has no prefix for, as a bucket's policy would."""
    rights, call = {}, AioBaseClient._make_api_call

    async def checked(client, operation, parameters):
        verb = re.match("List|Put|Delete|", operation)[0] or "Get"
        key = parameters.get("Key", parameters.get("Prefix", ""))
        if rights and not key.startswith(rights.get(verb, ())):
            raise ClientError({"Error": {"Code": "AccessDenied", "Message": "Denied"}}, operation)
        return await call(client, operation, parameters)

    monkeypatch.setattr(AioBaseClient, "_make_api_call", checked)
    return rights


def test_one_object_is_read_and_written_without_the_right_to_list(rights, table):
    store("s3").pipe_file("bucket/in/a.csv", table.to_csv(index=False).encode())
    store("s3").pipe_file(
        "bucket/in/a.json", table.to_json(orient="records", date_format="iso").encode()
    )
    rights |= {"Get": ("in/a.",), "Put": ("out/a.csv",), "Delete": ("out/a.csv",)}
    assert len(tj.read_table("s3://bucket/in/a.json")) == len(table)
    assert main(["inspect", "s3://bucket/in/a.csv", "-o", "s3://bucket/out/a.csv"]) == 0
    with pytest.raises(tj.InputError, match=r"in/b\.csv.*Denied"):
        tj.read_table("s3://bucket/in/b.csv")
    rights.clear()
    assert store("s3").find("bucket/out") == ["bucket/out/a.csv"]


def test_rights_below_the_prefix_suffice_and_a_failed_clean_up_only_warns(rights, caplog):
    rights |= dict.fromkeys(("Get", "List", "Put"), ("team/model/", "team/run/"))
    for seed in (0, 1):
        options = {"checkpoint_dir": "s3://bucket/team/run", "checkpoint_every": 10}
        model = fit(tiny("mlp"), seed=seed, **({} if seed else options))
        model.save("s3://bucket/team/model")
    assert_same(tj.Forecaster.load("s3://bucket/team/model").variables, model.variables)
    assert "Cannot delete s3://bucket/team/model" in caplog.text


@pytest.mark.parametrize("place", ["memory://bucket/shared", "local"])
def test_checkpoints_delete_only_their_own(place, tmp_path, monkeypatch):
    place = f"{tmp_path}/run" if place == "local" else place
    files = fsspec.filesystem("memory" if "://" in place else "file", auto_mkdir=True)
    others = [f"{place}/{name}" for name in ("notes.txt", "20241225/a.csv", "00000000/mine.txt")]
    monkeypatch.setattr(
        "tcnjax.training.state.LoopState.to_json",
        lambda state, write=LoopState.to_json: (
            files.pipe(dict.fromkeys(others, b"1")) or write(state)
        ),
    )
    fit(tiny("mlp"), checkpoint_dir=place, checkpoint_every=6)
    assert all(map(files.exists, others))
    assert sum(name.endswith("course.json") for name in files.find(place)) == 2


@pytest.mark.parametrize("place", ["memory://bucket/overtaken", "local"])
def test_a_load_that_a_save_overtakes_gets_the_new_model(place, tmp_path, monkeypatch):
    place = tmp_path / "model" if place == "local" else place
    old, new = (fit(tiny("mlp"), seed=seed) for seed in (0, 1))
    old.save(place)
    waiting = [new]
    crc = storage._crc

    def overtaken(*arguments):  # after the manifest is read, and before the weights are
        if waiting:
            waiting.pop().save(place)
        return crc(*arguments)

    monkeypatch.setattr(storage, "_crc", overtaken)
    assert_same(tj.Forecaster.load(place).variables, new.variables)


@pytest.mark.slow
def test_two_hosts_read_their_own_files_and_write_to_a_store(s3, tmp_path):
    root, files = f"s3://bucket/{uuid.uuid4().hex}", fsspec.filesystem("s3")
    for name, rows in sales().groupby("unique_id"):
        content = rows.drop(columns="unique_id").to_parquet()
        files.pipe_file(f"{root}/table/unique_id={name}/0.parquet", content)
    endpoint = fsspec.config.conf["s3"]["endpoint_url"]
    env = {**os.environ, "FSSPEC_S3_ENDPOINT_URL": endpoint, "JAX_NUM_CPU_DEVICES": "2"}

    def run():
        outputs = map(output_of, two_hosts(tmp_path, root, env=env))  # Gloo prints there too
        fetched = [set(re.findall(r"unique_id=\w+|\d{8}", output)) for output in outputs]
        parts = [pd.read_parquet(tmp_path / f"forecast-{index}.parquet") for index in (0, 1)]
        return fetched, pd.concat(parts, ignore_index=True)

    fetched, found = run()
    assert fetched == [{f"unique_id=s{n}" for n in own} for own in ((0, 2, 4), (1, 3, 5))]
    alone = tj.Forecaster.load(f"{root}/model").predict(future=plan(sales())).to_frame()
    pd.testing.assert_frame_equal(found, alone, rtol=1e-5)
    last = max(name[:8] for name in place_of(f"{root}/fit").files() if name[0] == "0")
    files.rm(f"{root}/fit/{last}", recursive=True)
    fetched, resumed = run()
    assert all(f"{int(last) - 1:08}" in own for own in fetched)
    pd.testing.assert_frame_equal(resumed, found, rtol=1e-5)
    assert len({name[:13] for name in place_of(f"{root}/model").files()}) == 2  # one copy


@pytest.mark.parametrize("late", [False, True], ids=["before its save", "during its save"])
@pytest.mark.parametrize("place", ["local", "remote"])
def test_of_two_updates_at_once_the_second_is_refused(root, place, late, table, monkeypatch):
    place = "model" if place == "local" else f"{root}/model"
    fit("seasonalnaive", table[table["ds"] < "2024-03-09"], {"future": None, "static": None}).save(
        place
    )
    first, second = (
        tj.Forecaster.load(place).update(table[table["unique_id"] == name]) for name in ("s0", "s1")
    )
    waiting, crc = [first], storage._crc

    def overtaken(content):
        if waiting:
            waiting.pop().save(place)
        return crc(content)

    monkeypatch.setattr(storage, "_crc", overtaken)
    if not late:
        overtaken({})
    with pytest.raises(tj.InputError, match="has been saved again"):
        second.save(place)
    assert tj.Forecaster.load(place)._fitted.history.lengths.tolist()[:2] == [70, 68]
    first.save(place)  # its own version is no conflict
    assert len(place_of(place).entries()) == 3  # the manifest, its copy and the one before
