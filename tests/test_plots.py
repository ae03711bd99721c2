import base64
import io
import re
import runpy
import sys
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy.stats import norm

import boostdml as bd
from boostdml.losses import BetaGeometric, Product, RLearner, SquaredError
from boostdml.report import write_report
from boostdml.targets import Effect, Mean, RestrictedMean, Survival

simulate = runpy.run_path(str(Path(__file__).parent / "fixtures/make_models.py"))["simulate"]

ODD = r"_$\nope$ <b>&"
TABLE = simulate(400).assign(
    **{ODD: lambda table: np.where(table["z"] > 0, "$5 to $9", "日本\x01")}
)
SPELLS = BetaGeometric("periods", "left")

pytestmark = pytest.mark.filterwarnings("ignore::boostdml.InferenceWarning", "ignore:Glyph")


@pytest.fixture(autouse=True)
def _no_windows():
    matplotlib.use("agg")
    yield
    pyplot.close("all")


def linear(loss, target, features=("x",), table=TABLE, **options):
    return bd.AutoDML(loss, target, features, structure="linear", n_folds=1, **options).fit(table)


@pytest.fixture(scope="module")
def retention():
    targets = {
        "all": Survival([12, 2, 6]),
        "groups": Survival([2, 6]).by(ODD),
        "gain": Effect("treated", of=Survival([2, 6])),
        ODD: RestrictedMean(6),
    }
    learner = bd.XGBoost(rounds=2)
    return bd.AutoDML(SPELLS, targets, ["x"], learner=learner, n_folds=2).fit(TABLE)


def texts_of(svg):
    return [each.text for each in ElementTree.fromstring(svg).findall(".//{*}text")]


def drawn_texts(ax):
    image = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(image, format="svg")
    return texts_of(image.getvalue())


def band_at(ax, horizon):
    corners = ax.collections[0].get_paths()[0].vertices
    heights = corners[corners[:, 0] == horizon, 1]
    return heights.min(), heights.max()


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.images = set(), "", {}
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        found = dict(attributes)
        assert "href" not in found
        if "src" in found:
            svg = base64.b64decode(found["src"].removeprefix("data:image/svg+xml;base64,"))
            self.images[found["alt"]] = texts_of(svg)

    def handle_data(self, data):
        self.text += data


def test_estimates_are_drawn_where_the_summary_has_them():
    model = linear(SquaredError("y"), {ODD: Effect("treated"), "mean": Mean()})
    _, given = pyplot.subplots()
    assert model.result_.plot_estimates(level=0.8, ax=given) is given
    summary = model.summary(level=0.8)
    ends = np.array(given.collections[0].get_segments())[:, :, 0]
    np.testing.assert_allclose(ends, summary[["ci_low", "ci_high"]])
    np.testing.assert_allclose(given.lines[0].get_xdata(), summary["estimate"])
    assert ODD in drawn_texts(given)
    assert "mean: plugin" in drawn_texts(model.result_.plot_estimates(method="all"))
    with pytest.raises(ValueError, match="did you mean 'mean'"):
        model.result_.plot_estimates(targets="mena")


def test_a_list_of_horizons_is_drawn_as_a_curve(retention):
    ax = retention.result_.plot_estimates(targets="gain")
    expected = retention.summary().query("target.str.startswith('gain')")["estimate"]
    np.testing.assert_allclose(ax.lines[0].get_xydata(), np.column_stack([[2, 6], expected]))


def test_survival_band_is_simultaneous_over_what_is_drawn(retention):
    ax = retention.result_.plot_survival(targets="all")
    first = retention.summary().iloc[0]
    low, high = band_at(ax, 12)
    assert (low + high) / 2 == pytest.approx(first["estimate"])
    # Wider than one interval, and no wider than Bonferroni's for three.
    assert 1.97 < (high - low) / 2 / first["std_error"] < norm.ppf(1 - 0.025 / 3)
    assert list(ax.lines[0].get_xdata()) == [2, 6, 12]


def test_survival_shows_kaplan_meier_and_the_end_of_the_data(retention):
    ax = retention.result_.plot_survival()
    # With censoring only at the end, Kaplan-Meier is the share that has not left.
    shares = [1 - (TABLE["left"] & (TABLE["periods"] <= each)).mean() for each in range(1, 9)]
    np.testing.assert_allclose(ax.containers[0].lines[0].get_xydata()[:, 1], shares)
    assert list(ax.lines[-1].get_xdata()) == [8, 8]
    assert f"{ODD}=$5 to $9" in drawn_texts(ax)
    assert len(ax.get_legend().get_texts()) == 3 + 2


def test_only_survival_from_the_start_is_set_beside_kaplan_meier(retention):
    with pytest.raises(ValueError, match="not a plain Survival"):
        retention.result_.plot_survival(targets="gain")
    further = linear(SPELLS, Survival([2, 6], survived="treated"))
    assert "Fitted" in drawn_texts(further.result_.plot_survival())
    with pytest.raises(ValueError, match="BetaGeometric"):
        linear(SquaredError("y"), Mean()).result_.plot_survival()


def test_components_of_a_linear_model_are_its_centred_coefficients():
    model = linear(SquaredError("y"), Mean(), ["x", "plan"])
    levels = pd.get_dummies(TABLE["plan"]).to_numpy(dtype=float)
    slope, *means = np.linalg.lstsq(np.column_stack([TABLE["x"], levels]), TABLE["y"])[0]
    curve, dots = model.plot_components(TABLE)
    x, height = curve.lines[0].get_data()
    np.testing.assert_allclose(height, slope * (x - TABLE["x"].mean()), atol=0.01 * abs(slope))
    np.testing.assert_allclose(dots.lines[0].get_xdata(), means - levels.mean(axis=0) @ means)
    assert curve.get_ylim() == dots.get_xlim()
    assert "prö $" in drawn_texts(dots)


def test_components_take_axes_and_show_missing_values():
    model = linear(SquaredError("y"), Mean(), ["gappy", "buys"])
    _, given = pyplot.subplots()
    assert model.plot_components(TABLE, features="gappy", ax=given) is given
    assert "missing" in given.get_xlabel()
    assert {"No", "Yes"} <= set(drawn_texts(model.plot_components(TABLE, features="buys")))
    with pytest.raises(ValueError, match="2 panels, but ax holds 1"):
        model.plot_components(TABLE, ax=given)


def test_representer_counts_every_row(retention):
    ax = retention.result_.plot_representer(target=ODD)
    assert [each.get_data().values.sum() for each in ax.patches] == [len(TABLE)] * 2
    assert ODD in drawn_texts(ax)
    constant = linear(SquaredError("y"), Mean(), []).result_.plot_representer()
    assert constant.patches[0].get_data().values.sum() == len(TABLE)


def test_learning_curves_mark_the_rounds_kept(retention):
    ax = retention.result_.plot_learning_curves(functions="theta")
    losses = retention.result_.diagnostics.learning_curves.query("function == 'theta'")
    np.testing.assert_allclose(np.diff(ax.lines[0].get_ydata()), np.diff(losses["held_out_loss"]))
    assert list(ax.lines[1].get_xdata()) == [2]
    with pytest.raises(ValueError, match="nothing was boosted"):
        linear(SquaredError("y"), Mean()).result_.plot_learning_curves()


def test_backtest_shows_forecasts_beside_what_happened():
    found = bd.backtest(linear(SPELLS, Survival(3)), TABLE, cutoff=4, horizons=[6, 8])
    ax = bd.plot_backtest(found)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), found["forecast"])
    np.testing.assert_allclose(band_at(ax, 8), found.loc[1, ["ci_low", "ci_high"]].tolist())
    np.testing.assert_allclose(ax.containers[0].lines[0].get_xydata()[:, 1], found["observed"])


def test_a_loaded_model_draws_all_but_the_representer(retention, tmp_path):
    retention.save(tmp_path / "model")
    loaded = bd.load(tmp_path / "model").result_
    assert band_at(loaded.plot_survival(), 12) == band_at(retention.result_.plot_survival(), 12)
    with pytest.raises(AttributeError, match="not saved"):
        loaded.plot_representer()


def test_missing_matplotlib_names_the_extra(retention, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=re.escape("boostdml[plot]")):
        retention.result_.plot_estimates()


def test_the_report_is_self_contained_and_keeps_text_as_text(retention, tmp_path):
    write_report(retention, TABLE, tmp_path / "report.html")
    page = Page(tmp_path / "report.html")
    assert not page.tags & {"script", "link", "iframe"}
    assert "<b>&" not in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(name in page.text for name in retention.result_.names)
    assert set(page.images) >= {"all", "gain", ODD, "Representer", "Learning curves"}
    assert {f"{ODD}=日本", "Kaplan-Meier of each group"} <= set(page.images["groups"])
    assert [each for each in page.images if "Sensitivity" in each] == [
        "Sensitivity of gain[horizon=2]"
    ]
    assert not pyplot.get_fignums()


def test_the_report_shows_warnings_and_the_fitted_curve_unasked(tmp_path):
    loss = BetaGeometric("periods", "left", entry="entry")
    model = linear(loss, RestrictedMean(6), [], TABLE.assign(entry=0))
    write_report(model, TABLE, tmp_path / "report.html")
    page = Page(tmp_path / "report.html")
    assert "Fitted" in page.images["Fitted against observed survival"]
    assert str(model.result_.warnings[0]) in page.text


def test_the_report_says_why_a_plot_is_left_out(tmp_path):
    model = linear(RLearner("y", "treated"), Mean(), learner=bd.XGBoost(rounds=0))
    write_report(model, TABLE, tmp_path / "report.html")
    assert model.result_.norms in Page(tmp_path / "report.html").text


def test_the_report_of_two_spell_models_draws_no_kaplan_meier(tmp_path):
    loss = Product({"one": SPELLS, "two": SPELLS})
    model = linear(loss, {"curve": Survival([2, 4], part="one")}, [])
    write_report(model, TABLE, tmp_path / "report.html")
    images = Page(tmp_path / "report.html").images
    assert "Horizon" in images["curve"]
    assert "Kaplan-Meier" not in str(images)
