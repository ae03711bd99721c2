import os
import pickle
import socket
import subprocess
import sys
import threading
import time
import traceback
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from decimal import Decimal
from itertools import pairwise

import dask
import dask.dataframe as dd
import joblib
import numpy as np
import pandas as pd
import psutil
import pytest
import xgboost
from distributed import Client, LocalCluster
from pandas.testing import assert_frame_equal
from scipy.special import expit
from sklearn.base import clone
from sklearn.linear_model import Ridge

import boostdml as bd
from boostdml import losses, targets
from boostdml.data.sums import each_in_step, gather, in_step, preceding, total
from boostdml.distributed import ring, wire
from boostdml.distributed.cluster import tracker
from boostdml.distributed.layout import owners
from boostdml.losses import BetaGeometric, RLearner, SquaredError
from boostdml.targets import Effect, Mean, Survival
from examples import simulation

pytestmark = pytest.mark.filterwarnings("ignore::boostdml.InferenceWarning")

SPELLS = BetaGeometric("time", "event")
SMOOTH = bd.XGBoost(rounds=0)
TREES = bd.XGBoost(start="constant", max_rounds=12, learning_rate=0.3)


def simulate(n_rows):
    random = np.random.default_rng(0)
    x, z = random.uniform(-1, 1, (2, n_rows))
    treated = (random.random(n_rows) < expit(x)) * 1
    y = np.sin(2 * x) + z + treated * (1 + x) + random.normal(size=n_rows)
    life = random.geometric(random.beta(np.exp(0.3 * treated), np.exp(1 + x)).clip(1e-9))
    columns = {
        "x": x,
        "z": np.where(random.random(n_rows) < 0.05, np.nan, z),
        "plan": random.choice(["basic", "plus", "team"], n_rows, p=[0.5, 0.3, 0.2]),
        "treated": treated,
        "offer": np.where(random.random(n_rows) < 0.8, treated, 1 - treated),
        "y": y,
        "high": y > 1,
        "visits": random.poisson(np.exp(0.3 * x + 0.2 * treated)),
        "time": life.clip(max=6),
        "event": life <= 6,
        "weight": random.uniform(0.5, 2, n_rows),
        "people": random.integers(1, 4, n_rows),
        "fold": np.arange(n_rows) % 2,
    }
    return pd.DataFrame(columns)


TABLE = simulate(800)
SORTED = TABLE.sort_values(["plan", "treated"])
"""The first worker then never sees one plan."""


def cells(table):
    """Counted rows of measurements would form clusters, which only a local fit looks for."""
    return table.round({"x": 0, "z": 0, "y": 0})


def partitioned(table, *cuts):
    ends = [0, *(cuts or [len(table) // 2]), len(table)]
    with dask.config.set({"dataframe.convert-string": False}):
        parts = [dask.delayed(table.iloc[start:end]) for start, end in pairwise(ends)]
        return dd.from_delayed(parts, meta=table.iloc[:0], verify_meta=False)


def linear(**options):
    arguments = {"loss": SquaredError("y"), "target": Effect("treated"), "features": ["x", "plan"]}
    return bd.AutoDML(**arguments | {"structure": "linear", "n_folds": 1} | options)


def assert_agree(spread, local, errors):
    """For all four methods, in standard errors. The plug-in has none, and borrows the next."""
    found, expected = spread.summary(method="all"), local.summary(method="all")
    assert found[["target", "method"]].equals(expected[["target", "method"]])
    gaps = (found["estimate"] - expected["estimate"]) / expected["std_error"].bfill()
    assert gaps.abs().max(skipna=False) < errors
    np.testing.assert_allclose(found["std_error"], expected["std_error"], rtol=errors / 5)


def test_importing_boostdml_leaves_dask_alone_and_a_fit_asks_for_a_client():
    script = (
        "import sys, pandas, boostdml as bd\n"
        "print('dask' in sys.modules)\n"
        "import dask.dataframe\n"
        "table = dask.dataframe.from_pandas(pandas.DataFrame({'y': [1.0, 2.0]}))\n"
        "bd.AutoDML(bd.losses.SquaredError('y'), bd.targets.Mean(), []).fit(table)"
    )
    ended = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert ended.stdout.strip() == "False"
    assert "needs a distributed Client" in ended.stderr.splitlines()[-1]


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"learner": "lightgbm"}, "LightGBM"),
        ({"riesz_learner": bd.LightGBM()}, "LightGBM"),
        ({"clusters": "plan"}, "clusters="),
        ({"progress": True}, "progress=True"),
        ({"loss": losses.Quantile("y", 0.5)}, "Quantile"),
        ({"loss": losses.Hazard("time", "event")}, "Hazard"),
        ({"loss": losses.Distribution("y")}, "Distribution"),
        ({"target": targets.Quantile(0.5)}, "Quantile"),
        ({"target": targets.Curve("x")}, "Curve"),
        ({"target": Mean().along("x")}, "Along"),
        ({"loss": losses.Product({"part": losses.DensityRatio("treated")})}, "DensityRatio"),
        ({"loss": losses.Custom(np.square, ["y"], ["mean"])}, "loss Custom"),
        ({"loss": RLearner("y", "treated", nuisances={"outcome": Ridge()})}, "Ridge"),
        ({"target": 2 * targets.Custom(np.square).by("plan")}, "target Custom"),
        ({"target": targets.Policy("treated", np.sign)}, "Policy"),
        ({"target": Mean(at={"x": TABLE["z"]})}, "at="),
    ],
)
def test_what_is_not_supported_is_refused_by_name(options, name):
    with pytest.raises(ValueError, match=f"{name}.* not supported on a Dask DataFrame"):
        linear(**options).fit(partitioned(TABLE))


def test_other_ways_in_are_refused_by_name():
    table = partitioned(TABLE)
    with pytest.raises(ValueError, match="AutoSieve is not supported"):
        bd.AutoSieve(SquaredError("y"), Mean(), ["x"]).fit(table)
    with pytest.raises(ValueError, match="train= is not supported"):
        linear().fit(table, train=TABLE)
    with pytest.raises(bd.DataError, match="backtest"):
        bd.backtest(linear(loss=SPELLS), table, 3, [6])


@pytest.mark.parametrize(
    ("sizes", "expected"),
    [
        ([5, 5, 5, 5], [0, 0, 1, 1]),
        ([0, 90, 0, 5, 5, 0], [0, 0, 1, 1, 1, 1]),
        ([0, 7, 0], [1, 1, 1]),
        ([0, 0], [0, 0]),
    ],
)
def test_workers_get_consecutive_partitions_and_never_only_empty_ones(sizes, expected):
    assert owners(np.array(sizes), 2).tolist() == expected


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, processes=True, **options) as cluster, Client(cluster) as client:
        yield client


@pytest.fixture(scope="module")
def boosted(client):
    """The same model on the cluster and on one machine."""
    model = bd.AutoDML(SquaredError("y"), Effect("treated"), ["x", "z", "plan"], learner=TREES)
    model.set_params(folds="fold")
    return clone(model).fit(partitioned(SORTED, 0, 100, 100, 330)), model.fit(SORTED)


def test_trees_agree_with_a_local_fit(boosted):
    spread, local = boosted
    assert (spread.result_.diagnostics.fits["rounds"] > 3).all()
    assert_agree(spread, local, 0.3)


@pytest.mark.parametrize(
    ("loss", "target"), [(SPELLS, Survival([3, 12])), (RLearner("y", "treated"), Mean())], ids=str
)
def test_trees_agree_for_spells_and_effects(client, loss, target):
    model = bd.AutoDML(loss, target, ["x", "plan"], learner=replace(TREES, rounds=4), folds="fold")
    spread = clone(model).fit(partitioned(SORTED, 300))
    assert (spread.result_.diagnostics.fits["rounds"] == 4).all()
    assert_agree(spread, model.fit(SORTED), 0.3)


def test_a_default_fit_of_a_large_table_agrees(client):
    # Large enough for the start and the bins to be chosen on samples. The folds differ.
    table = simulate(50_000)
    model = bd.AutoDML(SquaredError("y"), Effect("treated"), ["x"], n_folds=2)
    assert_agree(clone(model).fit(partitioned(table, 20_000)), model.fit(table), 0.3)


@pytest.mark.parametrize(
    "options",
    [
        {"weights": "weight", "counts": "people", "target": Effect("treated", among="treated")},
        {"loss": SPELLS, "target": Survival([3, 12]).by("plan")},
        {
            "loss": losses.Product({"a": losses.Logistic("high"), "b": losses.Poisson("visits")}),
            "target": [
                Effect("treated", of=Mean(part="a"), scale="odds_ratio"),
                targets.AverageDerivative("x", of=Mean(part="b")),
            ],
        },
        {"loss": losses.PseudoOutcome("y"), "target": targets.Projection(["plan"])},
        {"features": ["x"], "target": targets.Projection(pd.Index(["plan", "offer"]))},
        {"loss": SPELLS, "target": targets.LifetimeValue(0.05, value="people", horizon=9)},
        {
            "target": targets.Contrasts("plan", SORTED["plan"].iloc[0]),
            "assignment": {"plan": SORTED["plan"].value_counts(normalize=True).to_dict()},
        },
    ],
)
def test_a_classical_fit_agrees_to_rounding(client, options):
    table = cells(SORTED) if "counts" in options else SORTED
    spread, local = linear(**options).fit(partitioned(table, 300)), linear(**options).fit(table)
    assert_agree(spread, local, 1e-8)
    assert_frame_equal(spread.sensitivity(), local.sensitivity())
    assert_frame_equal(*(each.summary(population="sample") for each in (spread, local)))
    asked = {"target": Mean(output=0), "interval": True}
    rows = spread.predict(partitioned(SORTED, 300), **asked).compute()
    assert_frame_equal(rows, local.predict(SORTED, **asked), check_index_type=False)


@pytest.mark.parametrize(
    ("loss", "target"),
    [
        (SquaredError("y"), [Effect("treated").by("plan"), targets.Policy("treated", "offer")]),
        (losses.DRLearner("y", "treated"), Mean()),
    ],
)
def test_a_worker_with_one_row_changes_no_diagnostic(client, loss, target):
    model = bd.AutoDML(loss, target, ["x"], learner=SMOOTH, folds="fold", weights="weight")
    spread, local = clone(model).fit(partitioned(SORTED, 1)), model.fit(SORTED)
    assert len(spread.result_.parts) == 2
    assert_agree(spread, local, 1e-3)
    for name, expected in local.result_.diagnostics.tables().items():
        found = getattr(spread.result_.diagnostics, name)
        assert_frame_equal(found, expected, rtol=1e-3, atol=1e-5)


def test_columns_may_be_named_by_numbers(client):
    table = TABLE[["y", "treated", "x"]].set_axis(range(3), axis=1)
    options = {"loss": SquaredError(0), "target": Effect(1), "features": [2]}
    assert_agree(linear(**options).fit(partitioned(table)), linear(**options).fit(table), 1e-8)


def test_random_folds_share_out_a_rare_level_across_workers(client):
    table = TABLE.assign(rare=np.isin(TABLE.index, [5, 6, 700, 701]))
    model = linear(features=["rare"], target=Mean(), n_folds=4, n_repeats=2, random_state=None)
    folds = model.fit(partitioned(table, 333)).result_.folds.compute()
    for repeat in (0, 1):
        assert sorted(folds[repeat][table["rare"]]) == [0, 1, 2, 3]
        assert folds[repeat].value_counts().tolist() == [200] * 4


def test_counted_rows_are_divided_between_folds(client):
    model = linear(counts="people", n_folds=3, features=["x"])
    spread = clone(model).fit(partitioned(cells(TABLE)))
    assert len(spread.result_.influence) == len(TABLE)
    assert_agree(spread, model.fit(cells(TABLE)), 0.3)


def test_partitions_without_weight_or_text_or_rows(client):
    table = TABLE.assign(weight=1.0 * (TABLE.index >= 400), plan=TABLE["plan"].astype(object))
    table.loc[:599, "plan"] = None
    local = linear(weights="weight").fit(table)
    for cuts, n_workers in (((400, 600), 2), ((400, 800), 1)):
        spread = linear(weights="weight").fit(partitioned(table, *cuts))
        assert len(spread.result_.parts) == n_workers
        assert_agree(spread, local, 1e-8)
    with pytest.raises(bd.DataError, match="the table has 0 rows"):
        linear().fit(partitioned(TABLE[:0]))


@pytest.mark.parametrize("ordered", [False, True])
def test_each_partition_may_have_its_own_categories(client, ordered):
    table = TABLE.assign(people=TABLE["people"].mask(TABLE.index < 100))
    table = table.sort_values("people", na_position="first").set_axis(["row"] * len(table))
    parts = [table[:100].astype({"people": object}), table[100:300], table[300:500], table[500:]]
    parts = [each.assign(people=pd.Categorical(each["people"], ordered=ordered)) for each in parts]
    spread = dd.from_delayed(list(map(dask.delayed, parts)), meta=parts[1][:0], verify_meta=False)
    local = linear(features=["people"]).fit(table.astype({"people": "category"}))
    assert_agree(linear(features=["people"]).fit(spread), local, 1e-8)


def test_values_for_each_row_are_lazy_and_in_order(boosted):
    spread, local = boosted
    assert spread.result_.rows is None
    for name in ("influence", "theta", "representer", "nuisances", "folds"):
        lazy = getattr(spread.result_, name)
        assert isinstance(lazy, dd.DataFrame)
        found, expected = lazy.compute(), getattr(local.result_, name)
        assert found.index.equals(SORTED.index)
        assert found.columns.equals(expected.columns)
        assert all(found.corrwith(expected) > 0.95)


@pytest.mark.parametrize("target", [None, Effect("treated")])
def test_predictions_are_lazy(boosted, target):
    lazy = boosted[0].predict(partitioned(TABLE, 0, 300), target=target)
    assert isinstance(lazy, dd.DataFrame)
    assert_frame_equal(lazy.compute(), boosted[0].predict(TABLE, target=target))
    with pytest.raises(bd.DataError, match="no column 'x'"):
        boosted[0].predict(partitioned(TABLE.drop(columns="x")), target=target)


def test_a_saved_or_pickled_model_needs_no_cluster(boosted, tmp_path):
    model = boosted[0]
    model.save(tmp_path / "model")
    for copy in (bd.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert copy.summary(method="all").equals(model.summary(method="all"))
        assert copy.predict(TABLE).equals(model.predict(TABLE))
        with pytest.raises(AttributeError, match="fit it again"):
            _ = copy.result_.influence


@pytest.mark.parametrize(
    ("loss", "target", "features"),
    [
        (SquaredError("y"), Effect("treated"), ["x", "shop"]),
        (losses.DRLearner("y", "treated", controls=["x", "shop"]), Mean(), []),
    ],
)
def test_fixed_effects_and_missing_outcomes_agree_with_a_local_fit(client, loss, target, features):
    shop = SORTED.index % 81
    table = SORTED.assign(shop="s" + shop.astype(str), y=SORTED["y"] + shop % 5)
    table["y"] = table["y"].mask(table.index % 7 == 0)
    model = bd.AutoDML(loss, target, features, learner=SMOOTH, folds="fold", missing="at_random")
    spread = clone(model).fit(partitioned(table, 300))
    assert_agree(spread, model.fit(table), 0.1)
    assert_frame_equal(
        spread.result_.diagnostics.fixed_effects, model.result_.diagnostics.fixed_effects
    )
    assert set(model.result_.diagnostics.fixed_effects["column"]) == {"shop"}


def test_one_worker_may_have_no_outcome(client):
    table = TABLE.assign(y=TABLE["y"].mask(TABLE.index < 400))
    model = linear(n_folds=2, folds="fold", missing="at_random", learner=SMOOTH)
    assert_agree(clone(model).fit(partitioned(table)), model.fit(table), 0.1)


def test_warnings_reach_the_client(client):
    table = TABLE.assign(y=TABLE["y"].mask(TABLE.index == 700, 1e4))
    with pytest.warns(bd.InfluenceWarning, match="one row, at position 700,"):
        model = linear().fit(partitioned(table))
    assert len(model.result_.warnings) == 1


@pytest.mark.parametrize("bad", ["unknown", pd.Timestamp("2024-01-31")])
def test_bad_data_on_one_worker_raise_what_a_local_fit_does(client, bad):
    parts = [TABLE[:400], TABLE[400:].assign(y=bad)]
    table = dd.from_delayed(list(map(dask.delayed, parts)), meta=TABLE[:0], verify_meta=False)
    with pytest.raises(bd.DataError) as local:
        linear().fit(parts[1])
    with pytest.raises(bd.DataError) as spread:
        linear().fit(table)
    assert str(spread.value) == str(local.value)


def with_fault(fault):
    """A model whose second worker calls ``fault`` just before XGBoost's third round."""

    class Grower(bd.XGBoost.grower):
        def __init__(self, *arguments):
            super().__init__(*arguments)
            self.is_second = preceding(1)

        def grow(self, gradient, curvature):
            if self.is_second and self._rounds == 2:
                fault()
            return super().grow(gradient, curvature)

    class Faulty(bd.XGBoost):
        grower = Grower

    return linear(structure="full", n_folds=2, learner=Faulty(start="constant", rounds=5))


def test_an_error_on_one_worker_frees_those_that_are_growing_a_tree(client):
    def fail():
        raise MemoryError("no room for the histograms")

    with pytest.raises(MemoryError, match="no room"):
        with_fault(fail).fit(partitioned(TABLE))


@pytest.mark.parametrize("is_batched", [False, True])
def test_workers_that_fall_out_of_step_stop(client, is_batched):
    def one_sum():
        return total(1.0)

    def another_sum():
        return total(100.0)

    class Wayward(bd.AutoDML):
        def _check(self, problem):
            if is_batched:
                in_step(one_sum if preceding(1) else another_sum)
            elif preceding(1):
                total(1.0)

    with pytest.raises(RuntimeError, match="took different steps"):
        Wayward(SquaredError("y"), Mean(), ["x"]).fit(partitioned(TABLE))


def test_nothing_that_the_workers_exchange_is_unpickled(client):
    class Watched(bd.AutoDML):
        def _fit_table(self, table, train):
            loaded = []

            def note(frame, event, called):
                module = getattr(called, "__module__", None)
                if event == "c_call" and module == "_pickle" and "load" in called.__name__:
                    loaded.append(called.__name__)

            sys.setprofile(note)
            super()._fit_table(table, train)
            pickle.loads(pickle.dumps("the watch sees this one"))
            sys.setprofile(None)
            assert loaded == ["loads"]

    model = Watched(SquaredError("y"), Effect("treated"), ["x", "plan"], learner=TREES, n_folds=2)
    assert model.fit(partitioned(SORTED)).summary().estimate[0] == pytest.approx(1, abs=0.4)


def test_a_small_fit_makes_few_exchanges(monkeypatch):
    exchanges = []
    monkeypatch.setattr(ring.Ring, "_sum", lambda _, part: exchanges.append(part) or part.copy())
    model = bd.AutoDML(SquaredError("y"), Effect("treated"), ["x", "z"])
    with ring.joined(None, 0, 1, threading.Event()):
        model._fit_table(TABLE[:600], None)
    assert 0 < len(exchanges) < 260
    assert_frame_equal(model.result_.estimates, clone(model).fit(TABLE[:600]).result_.estimates)


def test_tasks_in_step_and_long_messages_reach_every_worker(client):
    class Chatty(bd.AutoDML):
        def _check(self, problem):
            rank = preceding(1)
            texts, (sums, nested) = in_step(
                lambda: gather("ab"[rank] * (50_000 if rank else 3)),
                lambda: in_step(
                    lambda: total(total(np.arange(5000) + rank)),
                    lambda: each_in_step(lambda each: gather((each, rank)), "xy"),
                ),
            )
            assert texts == ["aaa", "b" * 50_000]
            assert np.array_equal(sums, 4 * np.arange(5000) + 2)
            assert nested == [[("x", 0), ("x", 1)], [("y", 0), ("y", 1)]]
            raise LookupError("all agreed")

    with pytest.raises(LookupError, match="all agreed"):
        Chatty(SquaredError("y"), Mean(), ["x"]).fit(partitioned(TABLE))


def test_an_error_in_one_task_ends_those_in_step_with_it():
    lock = threading.Lock()

    def waits():
        with lock:
            total(1.0)

    with ring.joined(None, 0, 1, threading.Event()), pytest.raises(ZeroDivisionError) as caught:
        in_step(lambda: in_step(waits), lambda: 1 / 0)
    # The traceback keeps the waiting task alive, as it does on a worker.
    assert caught.tb
    assert not lock.locked()


def test_the_wire_keeps_values_and_refuses_objects():
    sent = [None, True, 2**70, -np.inf, "é", ("a", [Decimal("0.1")]), np.float32(0.1), np.True_]
    received = wire.decode(wire.encode(sent))
    assert received == sent
    assert [*map(type, received)] == [*map(type, sent)]
    for array in (np.arange(6).reshape(2, 3).T, np.empty((0, 2)), np.array([np.nan, 1e-320])):
        np.testing.assert_array_equal(wire.decode(wire.encode(array)), array, strict=True)
    with pytest.raises(TypeError, match="cannot be sent"):
        wire.encode(np.array([print]))
    with pytest.raises(ValueError, match="no plain numbers"):
        wire.decode(wire.encode(np.zeros(1)).replace(b"<f8", b"|O8"))


def test_a_cluster_that_requires_encryption_is_refused_unless_allowed(client, monkeypatch):
    monkeypatch.setattr(client.security, "require_encryption", True)
    with pytest.raises(RuntimeError, match="no encryption"):
        linear().fit(partitioned(TABLE))
    with dask.config.set({"boostdml.allow-unencrypted": True}):
        assert_agree(linear().fit(partitioned(TABLE)), linear().fit(TABLE), 1e-6)


def test_the_tracker_listens_where_it_is_told(client):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        told = {"boostdml.tracker.host": "127.0.0.1", "boostdml.tracker.port": port}
        with dask.config.set(told), pytest.raises(RuntimeError, match=f"port {port}"):
            linear().fit(partitioned(TABLE))
    if xgboost.__version__.startswith("2."):
        pytest.skip("XGBoost 2 ignores the port, and so is refused even a free one")
    with dask.config.set(told), tracker(client, "told", 2) as found:
        assert (found["dmlc_tracker_uri"], found["dmlc_tracker_port"]) == ("127.0.0.1", port)


def test_repeats_spread_through_joblib_with_the_same_numbers(client):
    class Located(bd.AutoDML):
        def _repeat(self, *arguments):
            repeat = super()._repeat(*arguments)
            repeat.notes.record("structures", process=os.getpid())
            return repeat

    model = Located(SquaredError("y"), Effect("treated"), ["x"], learner=TREES, n_repeats=3)
    with joblib.parallel_config(backend="dask"):
        spread = clone(model).fit(TABLE)
    local = model.fit(TABLE)
    assert set(local.result_.diagnostics.structures["process"]) == {os.getpid()}
    assert os.getpid() not in set(spread.result_.diagnostics.structures["process"])
    assert spread.summary(method="all").equals(local.summary(method="all"))
    assert spread.predict(TABLE).equals(local.predict(TABLE))


def test_repeats_that_cannot_be_sent_raise_instead_of_waiting(client):
    table = TABLE.assign(unused=threading.Lock())
    with joblib.parallel_config(backend="dask"), pytest.raises(ValueError, match="cannot be sent"):
        linear(n_folds=2, n_repeats=2).fit(table)


def test_replications_of_a_study_spread_over_the_cluster(client, tmp_path):
    def draw(generator, rows):
        return [{"estimate": generator.normal(), "process": os.getpid()}]

    cell = simulation.Cell("design", "arm", 10, 4, draw, dict)
    simulation.run([cell], tmp_path, jobs=-1, scheduler=client.scheduler.address)
    found = [simulation.read_records(tmp_path)[cell.name, at]["estimates"][0] for at in range(4)]
    assert [each["estimate"] for each in found] == [cell.generator(at).normal() for at in range(4)]
    assert {each["process"] for each in found} <= set(client.run(os.getpid).values())


def test_a_killed_worker_ends_the_fit_with_one_error(client):
    def is_boosting():
        stacks = map(traceback.extract_stack, sys._current_frames().values())
        return any(frame.name == "boost" for stack in stacks for frame in stack)

    def is_fitting():
        return any(each.name == "boostdml-fit" for each in threading.enumerate())

    earlier = linear(n_folds=2).fit(partitioned(TABLE))
    endless = linear(structure="full", n_folds=2, learner=bd.XGBoost(rounds=10**6))
    address, process = max(client.run(os.getpid).items())
    with ThreadPoolExecutor(1) as pool:
        fitting = pool.submit(endless.fit, partitioned(TABLE))
        while not (fitting.done() or all(client.run(is_boosting).values())):
            time.sleep(0.05)
        psutil.Process(process).kill()
        with pytest.raises(RuntimeError, match=f"worker {address} left the cluster"):
            fitting.result(timeout=30)
    assert not hasattr(endless, "result_")

    client.wait_for_workers(2, timeout=30)
    assert not any(client.run(is_fitting).values())
    with pytest.raises(RuntimeError, match="lost with a worker"):
        earlier.result_.influence.compute()
    assert clone(earlier).fit(partitioned(TABLE)).summary().equals(earlier.summary())


def test_dask_tells_apart_two_fits_with_the_same_arguments():
    from dask.base import tokenize

    x = np.linspace(0, 1, 40)
    tables = (pd.DataFrame({"x": x, "y": shift + np.sin(9 * x)}) for shift in (0, 100))
    fits = [bd.AutoDML(bd.losses.SquaredError("y"), bd.targets.Mean(), []).fit(t) for t in tables]
    assert tokenize(fits[0]) != tokenize(fits[1])
