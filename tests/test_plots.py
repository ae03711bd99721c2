import io
import re
import runpy
import sys
from pathlib import Path
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy.stats import norm

import boostdml as bd
from boostdml.losses import BetaGeometric, Hazard, Logistic, SquaredError
from boostdml.targets import Effect, LifetimeValue, Mean, RestrictedMean, Survival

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
    assert len(ax.get_legend().get_texts()) == 3 + 4
    assert "100%" in drawn_texts(ax)


def test_each_group_starts_at_everyone_and_has_its_own_kaplan_meier():
    table = TABLE.assign(n=1 + TABLE.index % 3, w=np.where(TABLE["x"] > 0, 3.0, 1.0))
    model = linear(SPELLS, Survival([4, 12]).by("treated"), [], table, counts="n", weights="w")
    ax = model.result_.plot_survival()
    steps = [each for each in ax.lines if each.get_drawstyle() == "steps-post"]
    for line, (_, rows) in zip(steps, table.groupby("treated"), strict=True):
        stays = [~(rows["left"].astype(bool) & (rows["periods"] <= each)) for each in range(9)]
        np.testing.assert_allclose(line.get_ydata(), np.average(stays, 1, rows["n"] * rows["w"]))
    assert not ax.containers
    solid, dashed = (
        next(e for e in ax.lines if e.get_linestyle() == style and len(e.get_xdata()) == 3)
        for style in ("-", "--")
    )
    early, late = model.summary()["estimate"][:2]
    np.testing.assert_allclose(solid.get_xydata(), [[0, 1], [4, early], [12, np.nan]])
    np.testing.assert_allclose(dashed.get_ydata(), [np.nan, early, late])


def test_money_and_shares_get_an_axis_each():
    targets = {"kept": Survival(6), "worth": LifetimeValue(0.1, value=30), "soon": Survival(2)}
    model = linear(SPELLS, targets, [])
    kept, worth, soon = model.summary()["estimate"]
    for given in (None, pyplot.subplots()[1], pyplot.figure().add_axes((0.1, 0.1, 0.8, 0.8))):
        first = model.result_.plot_estimates(ax=given)
        shares, money = first.figure.axes
        assert first is shares is (given or first)
        np.testing.assert_allclose(shares.lines[0].get_xdata(), [kept, soon])
        np.testing.assert_allclose(money.lines[0].get_xdata(), [worth])
        assert shares.get_position().y0 > money.get_position().y1
    assert shares.xaxis.get_major_formatter()(0.25) == "25%"
    assert money.xaxis.get_major_formatter()(1250) == "1,250"


def test_many_cohorts_make_a_heat_map_with_their_forecasts_hatched():
    cohort = TABLE.index % 11
    followed = np.where(cohort < 2, 3, 8)
    left = TABLE["left"] * (TABLE["periods"] <= followed)
    table = TABLE.assign(cohort=cohort, left=left, periods=TABLE["periods"].clip(upper=followed))
    model = linear(Hazard("periods", "left"), Survival([2, 5]).by("cohort"), [], table)
    cells, hatched = model.result_.plot_survival().collections
    np.testing.assert_allclose(cells.get_array().ravel(), model.summary()["estimate"])
    assert [tuple(each.vertices[0]) for each in hatched.get_paths()] == [(1, 0), (1, 1)]


def test_a_notebook_has_percentages_no_test_of_a_level_and_each_warning_by_its_row():
    table = TABLE.assign(size=np.where(TABLE.index < 6, "tiny", "large"))
    targets = {"rate": Mean().by("size"), "lift": Effect("treated")}
    model = linear(Logistic("buys"), targets, table=table)
    rows, summary = model.result_._repr_html_().split("<tr>")[2:], model.summary()
    assert f"{summary['estimate'][0]:.2%}" in rows[0]
    assert rows[0].endswith('"number"></td></tr>')
    assert ["⚠" in each for each in rows] == [False, True, True, False]
    assert "size=tiny" in rows[2]
    assert f"{100 * summary['estimate'][2]:.2f} pp" in rows[3]
    assert f"{summary['p_value'][2]:.4f}" in rows[3]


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
    losses = losses[losses["fit"] == losses["fit"].min()]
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
