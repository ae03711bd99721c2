import io
import os
import pickle
import runpy
import signal
import subprocess
import sys
import types
from pathlib import Path

import numpy as np
import pytest
from pandas.testing import assert_frame_equal
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.validation import check_is_fitted

import boostdml as bd
from boostdml.estimators import resources
from boostdml.losses import SquaredError
from boostdml.targets import Effect, Shift

simulate = runpy.run_path(str(Path(__file__).parent / "fixtures/make_models.py"))["simulate"]
TABLE = simulate(200)
TARGETS = [Shift("x", 0.25), Shift("x", 0.25).by("treated")]
ESTIMATORS = {
    "xgboost": bd.AutoDML(SquaredError("y"), TARGETS, ["z"], learner=bd.XGBoost(rounds=2)),
    "lightgbm": bd.AutoDML(SquaredError("y"), TARGETS, ["z"], learner=bd.LightGBM(rounds=2)),
    "sieve": bd.AutoSieve(SquaredError("y"), TARGETS, ["z"]),
}

pytestmark = pytest.mark.filterwarnings("ignore::boostdml.InferenceWarning")


@pytest.fixture(scope="module", params=ESTIMATORS)
def fitted(request):
    return clone(ESTIMATORS[request.param]).set_params(n_folds=2).fit(TABLE)


def linear(target=None, **options):
    target = target or Effect("treated")
    return bd.AutoDML(SquaredError("y"), target, ["x"], structure="linear", n_folds=1, **options)


@pytest.mark.parametrize("kind", [bd.AutoDML, bd.AutoSieve])
def test_arguments_are_kept_as_given_and_checked_only_in_fit(kind):
    given = {name: object() for name in kind(None, None, None).get_params()}
    assert kind(**given).get_params() == given
    assert kind(None, None, None).set_params(**given).get_params() == given
    with pytest.raises(ValueError, match="Invalid parameter 'n_fold'"):
        kind(**given).set_params(n_fold=3)


def test_a_clone_is_unfitted_and_refits_to_the_same_numbers(fitted):
    copy = clone(fitted)
    assert copy.get_params() == fitted.get_params()
    with pytest.raises(NotFittedError):
        check_is_fitted(copy)
    assert copy.fit(TABLE) is copy
    assert_frame_equal(copy.summary(), fitted.summary(), check_exact=True)


def test_pickling_keeps_the_answers(fitted):
    copy = pickle.loads(pickle.dumps(fitted))
    assert copy.predict(TABLE).equals(fitted.predict(TABLE))
    assert copy.summary().equals(fitted.summary())
    assert copy.target[0].by("treated") == TARGETS[1]


@pytest.mark.parametrize(
    "use",
    [
        lambda model: model.summary(),
        lambda model: model.predict(TABLE),
        lambda model: model.plot_components(TABLE),
        lambda model: model.feature_names_in_,
    ],
)
def test_an_unfitted_model_says_so(use):
    with pytest.raises(NotFittedError, match="call fit"):
        use(linear())


def test_a_failed_fit_leaves_no_stale_result():
    model = linear().fit(TABLE)
    with pytest.raises(bd.DataError):
        model.fit(TABLE.drop(columns="y"))
    assert not hasattr(model, "result_")


def test_last_step_of_a_pipeline():
    scale = make_column_transformer(
        (StandardScaler(), ["x"]), remainder="passthrough", verbose_feature_names_out=False
    )
    pipeline = make_pipeline(scale, linear()).set_output(transform="pandas")
    pipeline.set_params(autodml__method="one_step").fit(TABLE, TABLE["y"])
    design = np.column_stack([np.ones(len(TABLE)), TABLE[["x", "treated"]]])
    least_squares = np.linalg.lstsq(design, TABLE["y"])[0]
    np.testing.assert_allclose(pipeline.predict(TABLE, raw=True)["mean"], design @ least_squares)
    np.testing.assert_allclose(pipeline.predict(TABLE, target=Effect("treated")), least_squares[2])
    assert pipeline[-1].summary()["method"].tolist() == ["one_step"]
    assert "AutoDML" in pipeline._repr_html_()
    with pytest.raises(bd.DataError, match="set_output"):
        pipeline.set_output(transform="default").fit(TABLE)


@pytest.mark.parametrize("loss", [SquaredError("y"), bd.losses.DRIV("y", "a", "z", controls=["x"])])
def test_repr_is_the_call_that_makes_the_model(loss):
    model = linear(learner=bd.LightGBM(rounds=2)).set_params(loss=loss)
    names = {**vars(bd), **vars(bd.losses), **vars(bd.targets)}
    assert eval(repr(model), names).get_params() == model.get_params()
    assert "random_state" not in repr(model)


def test_a_notebook_shows_the_results_as_text():
    model = linear({"<i>lift</i>": Effect("treated")})
    assert "Not fitted" in model._repr_mimebundle_()["text/html"]
    page = model.fit(TABLE)._repr_mimebundle_(include=None, exclude=None)["text/html"]
    assert f"{model.summary()['estimate'][0]:.4g}" in page
    assert "&lt;i&gt;lift" in page
    assert "<i>" not in page


@pytest.mark.parametrize(
    ("progress", "place", "is_long", "is_shown"),
    [
        ("auto", "terminal", True, True),
        ("auto", "notebook", True, True),
        ("auto", "terminal", False, False),
        ("auto", "log", True, False),
        ("auto", "log of a script that imports ipykernel", True, False),
        (True, "log", False, True),
        (False, "terminal", True, False),
    ],
)
def test_progress(progress, place, is_long, is_shown, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: place == "terminal"
    monkeypatch.setattr(sys, "stderr", stream)
    if place == "notebook" or "ipykernel" in place:
        shell = types.SimpleNamespace(kernel=object()) if place == "notebook" else None
        monkeypatch.setitem(sys.modules, "ipykernel", types.ModuleType("ipykernel"))
        monkeypatch.setitem(
            sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell)
        )
    monkeypatch.setattr(resources, "_QUIET_SECONDS", 0 if is_long else 600)
    linear(progress=progress).fit(TABLE)
    assert ("fitting" in stream.getvalue()) == is_shown
    assert bool(stream.getvalue()) == is_shown


_ENDLESS_FIT = """
import runpy, signal, sys
import boostdml as bd
print(*sorted(set(sys.modules) & {"xgboost", "lightgbm", "autograd", "matplotlib"}), flush=True)
simulate = runpy.run_path("tests/fixtures/make_models.py")["simulate"]
# A shell makes its background jobs ignore the signal.
signal.signal(signal.SIGINT, signal.default_int_handler)
learner = bd.XGBoost(rounds=10**6, start="constant")
loss, target = bd.losses.SquaredError("y"), bd.targets.Mean()
bd.AutoDML(loss, target, ["x", "z"], learner=learner, progress=True).fit(simulate(2000))
"""


@pytest.fixture(scope="module")
def endless_fit():
    command, pipe = [sys.executable, "-c", _ENDLESS_FIT], subprocess.PIPE
    with subprocess.Popen(
        command, cwd=Path(__file__).parents[1], stdout=pipe, stderr=pipe
    ) as child:
        try:
            yield child
        finally:
            child.kill()


def test_importing_loads_no_heavy_library(endless_fit):
    assert endless_fit.stdout.readline() == os.linesep.encode()


@pytest.mark.skipif(os.name == "nt", reason="sends a POSIX signal")
def test_ctrl_c_stops_a_fit(endless_fit):
    # The display is drawn again only once steps are being taken.
    shown = b""
    while shown.count(b"fitting") < 4:
        shown += (more := endless_fit.stderr.read1())
        assert more, shown
    endless_fit.send_signal(signal.SIGINT)
    assert b"KeyboardInterrupt" in endless_fit.communicate(timeout=10)[1]
    assert endless_fit.returncode == -signal.SIGINT
