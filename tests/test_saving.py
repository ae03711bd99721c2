import functools
import importlib
import json
import os
import pickle
import re
import runpy
import subprocess
import sys
import zipfile
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from sklearn.exceptions import NotFittedError

import boostdml as bd
from boostdml.losses import SquaredError
from boostdml.saving import archive
from boostdml.saving.migrations import VERSION
from boostdml.targets import Effect, Mean, Policy

ROOT = Path(__file__).parents[1]
make_models = SimpleNamespace(**runpy.run_path(str(ROOT / "tests/fixtures/make_models.py")))
RELEASED = sorted(ROOT.glob("tests/fixtures/format_*/*.boostdml"))
NAMES = list(make_models.unfitted())
TABLE = make_models.simulate(300)


@pytest.fixture(scope="module")
def models():
    return make_models.fitted(TABLE)


@pytest.fixture(scope="module")
def folder(models, tmp_path_factory):
    folder = tmp_path_factory.mktemp("models")
    for name, model in models.items():
        model.save(folder / name)
    return folder


def linear(target, features=("x",), loss=None, table=TABLE):
    loss = loss or SquaredError("y")
    return bd.AutoDML(loss, target, features, structure="linear", n_folds=1).fit(table)


def members_of(path):
    with zipfile.ZipFile(path) as file:
        return {name: file.read(name) for name in file.namelist()}


def rewritten(source, path, change):
    """A copy of a saved model, after ``change`` has altered its manifest in place."""
    members = members_of(source)
    manifest = json.loads(members["model.json"])
    change(manifest)
    archive.write(path, members | {"model.json": json.dumps(manifest).encode()})
    return path


def nodes(tree, kind):
    if isinstance(tree, dict) and tree.get("kind") == kind:
        yield tree
    if isinstance(tree, dict | list):
        for each in tree.values() if isinstance(tree, dict) else tree:
            yield from nodes(each, kind)


def release(version):
    return [int(each) for each in re.findall(r"\d+", version)[:2]]


@pytest.mark.parametrize("path", RELEASED, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_models_of_every_released_format_load(path):
    for trees in nodes(json.loads(members_of(path)["model.json"]), "trees"):
        installed = importlib.import_module(trees["library"]).__version__
        if release(installed) < release(trees["version"]):
            pytest.skip(f"the fixture needs {trees['library']} {trees['version']}")
    records = (json.loads(each.read_text()) for each in path.parent.glob("expected*.json"))
    (expected,) = (each for each in records if path.stem in each["models"])
    model = bd.load(path, functions=make_models.FUNCTIONS)
    found = make_models.answers(path.stem, model, pd.DataFrame(expected["table"]))
    wanted = expected["models"][path.stem]
    if model._fitted.effects:
        # These files recorded an improved effect only with its interval.
        wanted["target"] = np.array(wanted["intervals"])[:, :1]
    # Another processor or BLAS may round differently.
    np.testing.assert_allclose(found["theta"], wanted["theta"], rtol=1e-6, atol=1e-8)
    np.testing.assert_allclose(found["target"], wanted["target"], rtol=1e-6, atol=1e-8)
    # Formats 1 and 2 recorded a p-value for a level too.
    summary = pd.DataFrame(wanted["summary"])
    summary["p_value"] = summary["p_value"].where(
        model.summary(method="all", details=True)["null"].notna()
    )
    assert_frame_equal(pd.DataFrame(found["summary"]), summary, rtol=1e-8)
    np.testing.assert_allclose(found["sensitivity"], wanted["sensitivity"], rtol=1e-8)
    assert found["warnings"] == wanted["warnings"]
    ask = functools.partial(
        make_models.intervals, path.stem, model, pd.DataFrame(expected["table"])
    )
    if "intervals" in wanted:
        np.testing.assert_allclose(ask(), wanted["intervals"], rtol=1e-5, atol=1e-7)
    else:
        with pytest.raises(ValueError, match="fit it again"):
            ask()


@pytest.mark.parametrize(
    "path", sorted(ROOT.glob("tests/fixtures/format_*/*.panel")), ids=lambda p: p.parent.name
)
def test_panels_of_every_released_format_load(path):
    expected = pd.DataFrame(json.loads(path.with_suffix(".json").read_text()))
    assert_frame_equal(bd.load(path).summary(by="cell"), expected, rtol=1e-8)


def test_the_fixtures_hold_every_part_of_a_model():
    manifests = [json.loads(members_of(path)["model.json"]) for path in RELEASED]
    types = {each["type"] for each in nodes(manifests, "object")}
    assert types >= {"curve", "levels", "single", "step", "index", "forest", "losses.Product"}
    assert {each["library"] for each in nodes(manifests, "trees")} == {"xgboost", "lightgbm"}
    fields = [each["fields"] for each in nodes(manifests, "object")]
    focused = (each["trees"] for each in fields if "trees" in each and each.get("features"))
    assert {each["library"] for each in focused} == {"xgboost", "lightgbm"}
    assert any(isinstance(each["bulk"]["items"][1], float) for each in fields if "bulk" in each)
    assert list(nodes(manifests, "function"))
    assert list(nodes(manifests, "warning"))


def test_a_new_process_predicts_bit_for_bit(models, folder):
    script = """
import json, runpy, sys, boostdml as bd
made = runpy.run_path("tests/fixtures/make_models.py")
functions = made["FUNCTIONS"]
loaded = {name: bd.load(f"{sys.argv[1]}/{name}", functions=functions) for name in sys.argv[2:]}
table = made["simulate"](500, 2)
print(json.dumps({name: made["answers"](name, each, table) for name, each in loaded.items()}))
"""
    command = [sys.executable, "-c", script, folder, *models]
    printed = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True).stdout
    table = make_models.simulate(500, 2)
    expected = {name: make_models.answers(name, model, table) for name, model in models.items()}
    # Outside the assertion, whose difference of two such long texts would take minutes.
    is_same = printed.strip() == json.dumps(expected)
    assert is_same


@pytest.mark.parametrize("name", NAMES)
def test_results_survive(name, models, folder):
    before, after = models[name].result_, bd.load(folder / name).result_
    options = {"method": "all", "level": 0.9, "simultaneous": True}
    assert_frame_equal(after.summary(**options), before.summary(**options), check_exact=True)
    assert after.keys == before.keys
    np.testing.assert_equal(after.norms, before.norms)
    for table, expected in vars(before.diagnostics).items():
        assert_frame_equal(getattr(after.diagnostics, table), expected, check_exact=True)
    assert list(map(repr, after.warnings)) == list(map(repr, before.warnings))
    with pytest.raises(AttributeError, match="not saved"):
        after.theta  # noqa: B018


@pytest.mark.parametrize("name", ["retention", "custom", "partially_linear"])
def test_a_loaded_model_saves_and_pickles_again(name, models, folder, tmp_path):
    pickle.loads(pickle.dumps(bd.load(folder / name))).save(tmp_path / "again")
    assert (
        bd.load(tmp_path / "again")
        .predict(TABLE, raw=True)
        .equals(models[name].predict(TABLE, raw=True))
    )
    assert members_of(tmp_path / "again")["model.json"] == members_of(folder / name)["model.json"]


def test_the_file_holds_no_rows(tmp_path):
    sizes = []
    for n_rows in (200, 3_000):
        table = make_models.simulate(n_rows).rename(index="customer {}".format)
        table["x"] += np.random.default_rng(0).random(n_rows)
        model = bd.AutoDML(SquaredError("y"), Mean(), ["x"], learner=bd.XGBoost(rounds=0))
        model.fit(table).save(tmp_path / "model")
        members = members_of(tmp_path / "model")
        sizes.append(max(len(each) for name, each in members.items() if name != "model.json"))
        assert b"customer " not in members["model.json"]
    assert max(sizes) < 8 * 200


def test_values_for_each_row_are_refused(tmp_path):
    model = linear(Mean(at={"x": TABLE["z"].to_numpy()}))
    with pytest.raises(ValueError, match=r"holds no rows.*Policy\('x'"):
        model.save(tmp_path / "model")
    assert not list(tmp_path.iterdir())


def test_functions_are_needed_only_when_called(models, folder):
    bare = bd.load(folder / "custom")
    assert bare.predict(TABLE, raw=True).equals(models["custom"].predict(TABLE, raw=True))
    with pytest.raises(ValueError, match=r"functions=\{'treat_if_positive'"):
        bare.predict(TABLE, target=bare.target)
    whole = bd.load(folder / "custom", functions=make_models.FUNCTIONS | {"spare": print})
    assert_frame_equal(whole.fit(TABLE).summary(), models["custom"].summary())
    with pytest.raises(ValueError, match=r"'squared_gab'.*lacks \['squared_gap'"):
        bd.load(folder / "custom", functions={"squared_gab": print})
    with pytest.raises(TypeError, match="name: function"):
        bd.load(folder / "custom", functions=[print])


def test_functions_of_one_name_stay_apart(tmp_path):
    def above(cut, row):
        return row["x"] > cut

    rules = [lambda row: row["x"] > 0, lambda row: row["x"] < 0, functools.partial(above, 1)]
    linear([Policy("treated", rule) for rule in [*rules, rules[0]]]).save(tmp_path / "model")
    functions = dict(zip(["<lambda>", "<lambda> #2", "above"], rules, strict=True))
    loaded = bd.load(tmp_path / "model", functions=functions)
    assert [each.rule for each in loaded.target] == [*rules, rules[0]]


def test_a_users_learner_is_missed_only_on_refitting(folder):
    with pytest.raises(ValueError, match="LogisticRegression is not saved"):
        bd.load(folder / "partially_linear").fit(TABLE)


def test_arguments_of_odd_types_survive(tmp_path):
    table = TABLE.rename(columns={"x": 7}).assign(band=pd.cut(TABLE["z"], 2))
    levels = tuple(table["band"].cat.categories)
    targets = {"é\n": Effect("band", levels=levels), "at": Mean(at={7: np.float32(1.5)})}
    model = linear(targets, pd.Index([7, "plan"]), table=table)
    model.save(tmp_path / "model")
    assert_frame_equal(bd.load(tmp_path / "model").fit(table).summary(), model.summary())


def test_an_unlisted_class_or_an_unfitted_model_is_refused(tmp_path):
    @dataclass(frozen=True, repr=False)
    class Own(SquaredError):
        pass

    with pytest.raises(TypeError, match=r"cannot save.*Own"):
        linear(Mean(), loss=Own("y")).save(tmp_path / "model")
    with pytest.raises(NotFittedError):
        make_models.unfitted()["sieve"].save(tmp_path / "model")


def test_a_failed_write_leaves_the_old_file(models, tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError("no space left")

    (tmp_path / "model").write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        models["sieve"].save(tmp_path / "model")
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]


@pytest.mark.skipif(os.name == "nt", reason="needs links and modes")
def test_replacing_a_file_keeps_its_mode_and_its_link(models, folder, tmp_path):
    (tmp_path / "model").touch(0o600)
    (tmp_path / "latest").symlink_to("model")
    models["sieve"].save(tmp_path / "latest")
    assert (tmp_path / "model").read_bytes() == (folder / "sieve").read_bytes()
    assert (tmp_path / "model").stat().st_mode & 0o777 == 0o600
    with pytest.raises(ValueError, match="name a file"):
        models["sieve"].save(tmp_path)


def test_damage_is_an_error_and_never_another_model(models, folder, tmp_path):
    whole, path = (folder / "custom").read_bytes(), tmp_path / "model"
    for length in (0, 1, 30, len(whole) // 2, len(whole) - 1):
        path.write_bytes(whole[:length])
        with pytest.raises(bd.DataError, match="truncated"):
            bd.load(path)
    refused = 0
    for at in np.random.default_rng(0).integers(len(whole), size=60):
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 16]) + whole[at + 1 :])
        try:
            assert (
                bd.load(path)
                .predict(TABLE, raw=True)
                .equals(models["custom"].predict(TABLE, raw=True))
            )
        except bd.DataError:
            refused += 1
    assert refused > 30


def test_other_files_are_not_taken_for_models(tmp_path):
    (tmp_path / "pickle").write_bytes(pickle.dumps([1]))
    archive.write(tmp_path / "zip", {"sheet.xml": b""})
    archive.write(tmp_path / "json", {"model.json": b"[]"})
    for path in tmp_path.iterdir():
        with pytest.raises(bd.DataError, match="not a boostdml model"):
            bd.load(path)


def test_sizes_are_checked_before_unpacking(tmp_path, monkeypatch):
    with zipfile.ZipFile(tmp_path / "model", "w", zipfile.ZIP_DEFLATED) as file:
        file.writestr("model.json", b" " * 2**20)
    monkeypatch.setattr(archive, "_ALWAYS_ALLOWED", 2**19)
    with pytest.raises(ValueError, match="could not be loaded again"):
        archive.write(tmp_path / "other", {"model.json": b" " * 2**20})
    monkeypatch.delattr(zipfile.ZipFile, "open")
    with pytest.raises(bd.DataError, match="1,048,576 bytes is past the limit"):
        bd.load(tmp_path / "model")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda saved: saved.update(version=99), "version 99.*upgrade"),
        (lambda saved: saved.update(version=0), "damaged"),
        (lambda saved: saved["parameters"].update(novel=1), "unknown field, 'novel'.*was altered"),
        (lambda saved: saved["fitted"].update(type="pathlib.Path"), "unknown type"),
        (lambda saved: saved["fitted"].update(kind="pickle"), "unknown kind"),
        (lambda saved: saved.update(estimator="XGBoost"), "damaged"),
        (lambda saved: saved.update(result=None), "damaged"),
        (lambda saved: next(nodes(saved, "array")).update(dtype="O"), "damaged"),
        (lambda saved: next(nodes(saved, "array")).update(shape=[10**12]), "damaged"),
        (lambda saved: next(nodes(saved, "trees")).update(library="json"), "damaged"),
    ],
)
def test_what_this_release_cannot_read_is_named(change, message, folder, tmp_path):
    with pytest.raises(bd.DataError, match=message):
        bd.load(rewritten(folder / "custom", tmp_path / "model", change))


@pytest.mark.parametrize(("name", "library"), [("custom", "xgboost"), ("product", "lightgbm")])
def test_too_old_a_booster_is_refused(name, library, folder, monkeypatch):
    monkeypatch.setattr(importlib.import_module(library), "__version__", "1.10.0")
    with pytest.raises(bd.DataError, match=f"1.10.0 is too old.*install '{library}>="):
        bd.load(folder / name)


def test_the_saved_fields_are_those_of_the_newest_format():
    """If this fails after a release, add a migration, and make the next format's folder."""
    pinned = Path(__file__).parent / "fixtures" / f"format_{VERSION}" / "fields.json"
    assert make_models.saved_fields() == json.loads(pinned.read_text())


def test_a_parameter_that_format_1_held_twice_keeps_its_primary_value(tmp_path):
    def repeat(saved):
        items = [["reg_lambda", 3], ["lambda", 2]]
        saved["parameters"]["learner"]["fields"]["parameters"] = {"kind": "mapping", "items": items}

    source = Path(__file__).parent / "fixtures" / "format_1" / "focused_xgboost.boostdml"
    model = bd.load(rewritten(source, tmp_path / "model", repeat))
    assert model.learner.parameters == {"reg_lambda": 3}


def test_fields_that_an_older_file_lacks_take_their_defaults(folder, tmp_path):
    def forget(saved):
        del saved["parameters"]["n_folds"]
        del saved["parameters"]["learner"]["fields"]["max_depth"]
        del saved["result"]["fields"]["diagnostics"]["fields"]["fixed_effects"]

    model = bd.load(rewritten(folder / "custom", tmp_path / "model", forget))
    assert (model.n_folds, model.learner) == (5, bd.XGBoost(rounds=3))
    assert model.result_.diagnostics.fixed_effects.empty
