"""What the report says, and how it lies on the page of a real browser."""

import base64
import os
import re
import runpy
import shutil
from html import unescape
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
from matplotlib import pyplot
from selenium import webdriver

import boostdml as bd
from benchmarks.designs.adoption import staggered
from boostdml.estimators.profiles import Profiler
from boostdml.losses import Hazard, Logistic, Product, SquaredError
from boostdml.report import parts, write_report
from boostdml.report.anonymity import without_cells
from boostdml.targets import Contrasts, Effect, LifetimeValue, Mean, Shift, Survival

pytestmark = pytest.mark.filterwarnings("ignore::boostdml.InferenceWarning")

FIXTURES = Path(__file__).parent / "fixtures"
ODD = "<script>alert(1)</script>&amp; $5 to $9 日本\x01" + "_long" * 12
DRIVERS = "Who differs, in the model"
SMOOTH = {"learner": bd.XGBoost(rounds=0), "n_folds": 2, "n_jobs": 1}
QUICK = {"structure": "linear", "n_folds": 1, "n_jobs": 1}


def subscribers(size=900):
    """Twelve cohorts. The last has no finished month, and the one before it has one."""
    random = np.random.default_rng(0)
    cohort, is_odd = np.arange(size) % 12, random.random(size) < 0.5
    life, followed = random.geometric(np.where(is_odd, 0.3, 0.1)), 11 - cohort
    return pd.DataFrame(
        {
            "months": np.minimum(life, followed),
            "left": life <= followed,
            "cohort": [f"2024-{each + 1:02}" for each in cohort],
            "plan": np.where(is_odd, ODD, "basic"),
            "n": random.integers(1, 4, size),
        }
    )


def experiment(size=900):
    """A coupon adds 6 to the spending of those long away, and nothing to the others'."""
    random = np.random.default_rng(1)
    arm, away = random.choice(["none", "mail", "coupon"], size), random.random(size) < 0.5
    spend = 20 + 6 * (arm == "coupon") * away + random.normal(0, 2, size)
    back = random.random(size) < np.where(arm == "coupon", 0.2, 0.5)
    return pd.DataFrame({"arm": arm, "away": away, "spend": spend, "back": back})


SUBSCRIBERS, EXPERIMENT, PANEL = (
    subscribers(),
    experiment(),
    staggered(np.random.default_rng(0), 150),
)


class Page:
    def __init__(self, model, table, path):
        model.report(path, table)
        self.model, self.path, self.html = model, path, path.read_text(encoding="utf-8")
        found = re.findall("<section>\n<h2>(.*?)</h2>(.*?)</section>", self.html, re.DOTALL)
        self.sections = {unescape(title): body for title, body in found}

    def text(self, title):
        return unescape(
            re.sub("<.*?>", "", re.sub("</t[dh]>|<small", r" \g<0>", self.sections[title]))
        )

    def drawn(self, title):
        """The texts in the section's first picture."""
        svg = base64.b64decode(re.search('src="data:[^,]*,(.*?)"', self.sections[title])[1])
        return [each.text for each in ElementTree.fromstring(svg).findall(".//{*}text")]


@pytest.fixture(scope="module")
def retention(tmp_path_factory):
    targets = {
        ODD: Survival([3, 6, 18]).by("plan"),
        "cohorts": Survival(range(1, 11)).by("cohort"),
        "worth": LifetimeValue(0.01, value=30, horizon=6),
    }
    model = bd.AutoDML(Hazard("months", "left"), targets, [], counts="n", **SMOOTH).fit(SUBSCRIBERS)
    return Page(model, SUBSCRIBERS, tmp_path_factory.mktemp("report") / "retention.html")


@pytest.fixture(scope="module")
def arms(tmp_path_factory):
    loss = Product({"spend": SquaredError("spend"), "back": Logistic("back")})
    target = {"lift": Contrasts("arm", "none", of=Mean(part=["spend", "back"]))}
    chances = {"arm": dict.fromkeys(["none", "mail", "coupon"], 1 / 3)}
    model = bd.AutoDML(loss, target, ["away"], assignment=chances, **SMOOTH).fit(EXPERIMENT)
    return Page(model, EXPERIMENT, tmp_path_factory.mktemp("report") / "arms.html")


@pytest.fixture(scope="module")
def panel(tmp_path_factory):
    model = bd.DifferenceInDifferences("y", "unit", "year", "since", [], n_folds=2, n_jobs=1)
    return Page(model.fit(PANEL), PANEL, tmp_path_factory.mktemp("report") / "panel.html")


@pytest.fixture
def undrawn(tmp_path, monkeypatch):
    """Makes a page without its pictures, which take most of the time."""
    monkeypatch.setattr(parts, "_drawn", lambda draw, size: "")
    return lambda model, table: Page(model, table, tmp_path / "page.html")


def kaplan_meier(rows, month):
    hazards = [
        rows["n"]
        @ (rows["left"] & (rows["months"] == each))
        / (rows["n"] @ (rows["months"] >= each))
        for each in range(1, month + 1)
    ]
    return np.prod(1 - np.array(hazards))


def test_the_answers_come_first_and_the_diagnostics_last(retention):
    titles = [ODD, "cohorts", "worth"]
    assert list(retention.sections) == [*titles, "Diagnostics, for a statistician"]
    for title in titles:
        body = retention.sections[title]
        assert body.index('class="answer"') < body.index("<img") < body.index("<table")
        assert "p-value" not in body
    assert not pyplot.get_fignums()


def test_retention_is_said_in_months_and_set_beside_each_groups_own_count(retention):
    text, table = (
        retention.text(ODD),
        retention.model.summary(details=True).query("plan == 'basic'"),
    )
    _, seen, forecast = (f"{each:.1%}" for each in table["estimate"])
    assert f"Where plan is “basic”, the share still there after 6 months is {seen} " in text
    assert f"after 18 months is forecast to be {forecast} " in text
    assert "larger than chance would explain" in text
    for _, rows in SUBSCRIBERS.groupby("plan"):
        assert f"seen {kaplan_meier(rows, 6):.1%}" in text
    assert {"100%", "Forecast", "Observed (Kaplan-Meier)"} <= set(retention.drawn(ODD))


def test_every_cohort_is_in_the_heat_map_and_the_table(retention):
    assert {*SUBSCRIBERS["cohort"], "Forecast", "No interval"} <= set(retention.drawn("cohorts"))
    table = retention.model.summary(details=True).dropna(subset="cohort")
    for cohort, rows in table.groupby("cohort"):
        row = "".join(re.findall(f">{cohort}</th>(.*?)</tr>", retention.sections["cohorts"]))
        cells = row.split("</td>")[:-1]
        shown = [float(re.search("<b>(.*?)%", each)[1]) for each in cells]
        np.testing.assert_allclose(shown, 100 * rows["estimate"], atol=0.051)
        followed = 12 - int(cohort[-2:])
        assert ["forecast" in each for each in cells] == list(rows["horizon"] > followed)
        assert ["⚠" in each for each in cells] == list(rows["warning"] != "")


def test_a_warning_follows_its_own_row_and_none_is_lost(retention, undrawn):
    assert re.search("2024-12 .*no interval.*has no finished period", retention.text("cohorts"))
    assert "no finished period" not in retention.text(ODD)
    text = "".join(map(retention.text, [ODD, "cohorts", "worth"]))
    assert not re.search(r"(Survival|LifetimeValue)\(", text)
    for message in "\n".join(retention.model.summary(details=True)["warning"]).split("\n"):
        for piece in re.split(r"(?:Survival|LifetimeValue)\(.*?\)|(?: |cohorts)\[.*?\]", message):
            assert piece in text
    model = bd.AutoDML(SquaredError("spend"), Mean(), [], n_folds=2)
    page = undrawn(model.fit(EXPERIMENT, train=EXPERIMENT), EXPERIMENT)
    assert "train is the table itself" in page.html.partition("<section>")[0]


def test_each_arm_and_outcome_is_answered_in_its_own_unit(arms):
    spend, back = arms.model.summary(details=True).query("arm == 'coupon'")["estimate"]
    text, change = arms.text("lift"), "hanging arm from “none” to"
    assert f"{change} “coupon” raises average spend by {spend:.2f} " in text
    assert f"lowers the share with back = True by {-100 * back:.1f} percentage points" in text
    assert f"do not show whether c{change} “mail” raises or lowers average spend" in text
    assert "rests on randomisation" in text
    assert arms.sections["lift"].count("<img") == 2
    assert "Sensitivity" not in arms.html


def test_drivers_say_who_benefits_and_plots_of_nothing_are_left_out(arms):
    text = arms.text(DRIVERS)
    ((low, high),) = re.findall("with away: from (.*?) where away is False, to (.*?) where", text)
    assert float(low.replace("−", "-")) == pytest.approx(0, abs=1)
    assert float(high) == pytest.approx(6, abs=1)
    assert "describe the model" in text
    assert "<img" not in arms.sections["Diagnostics, for a statistician"]


def shoppers(seed, size=1500):
    """A card multiplies sales by 1.25 at every income, and clicks by 2 in the south alone."""
    random = np.random.default_rng(seed)
    income, noise = random.normal(size=(2, size))
    card, south = random.random((2, size)) < 0.5
    level = np.exp(0.5 * income)
    return pd.DataFrame({"income": income, "noise": noise, "card": card, "south": south}).assign(
        sales=level * (1 + 0.25 * card) * random.gamma(8, 1 / 8, size),
        clicks=(1 + card * south) * random.gamma(8, 1 / 8, size),
    )


def ratio_of(outcome, table, **options):
    target, features = Effect("card", scale="ratio"), ["income", "noise", "south"]
    return bd.AutoDML(SquaredError(outcome), target, features, **options).fit(table)


def test_a_feature_whose_levels_are_the_clusters_is_not_said_to_change_nothing(undrawn):
    shop, (noise, error) = np.arange(400) % 8, np.random.default_rng(0).normal(size=(2, 400))
    table = pd.DataFrame({"shop": shop.astype(str), "noise": noise, "y": shop + error})
    model = bd.AutoDML(SquaredError("y"), Mean(), ["shop", "noise"], clusters="shop", **QUICK)
    assert "(leaving aside shop)" in undrawn(model.fit(table), table).text(DRIVERS)


@pytest.mark.parametrize("seed", range(3))
def test_a_driver_is_named_only_if_the_data_bear_it_out(undrawn, seed):
    table = shoppers(seed)
    # A constant effect makes the model's ratio fall steeply with income.
    page = undrawn(ratio_of("sales", table, **QUICK), table)
    assert "No feature clearly changes" in page.text(DRIVERS)
    assert "<img" not in page.sections[DRIVERS]
    text = undrawn(ratio_of("clicks", table, **SMOOTH), table).text(DRIVERS)
    ends = re.search("most with south: from (.*?) where south is False, to (.*?) where", text)
    assert [float(each) for each in ends.groups()] == pytest.approx([1, 2], abs=0.15)


def test_a_pattern_that_cannot_be_drawn_is_not_denied(undrawn):
    table = shoppers(0)
    model = ratio_of("clicks", table, **QUICK)
    assert "varies with south, in a way that the model" in undrawn(model, table).text(DRIVERS)
    shuffled = table.sample(frac=1, random_state=0, ignore_index=True)
    assert "in the order that they had" in undrawn(model, shuffled).text(DRIVERS)
    table["shop"] = (table.index % 100).astype(str)
    model = bd.AutoDML(SquaredError("clicks"), Effect("card"), ["south", "shop"], **SMOOTH)
    assert "varies most with south" in undrawn(model.fit(table), table).text(DRIVERS)


def test_an_experiment_gives_its_baseline_where_that_is_a_fair_one(arms, undrawn):
    control = EXPERIMENT.query("arm == 'none'")
    assert f"“none”), average spend was {control['spend'].mean():.1f}, as" in arms.text("lift")
    assert f"back = True was {control['back'].mean():.1%}, as observed" in arms.text("lift")
    table = shoppers(0).assign(chance=lambda each: 0.49 + 0.02 * each["south"])
    for assignment in (None, {"card": "chance"}):
        model = ratio_of("sales", table, assignment=assignment, **SMOOTH)
        assert "control arm" not in undrawn(model, table).html


def test_formulas_go_by_name_and_keep_their_digits_and_warnings_have_no_code(undrawn):
    random, arm = np.random.default_rng(0), EXPERIMENT["arm"]
    table = EXPERIMENT.assign(
        orders=5.0 * (arm != "none") + random.normal(0, 0.5, len(arm)),
        quit=np.where(EXPERIMENT.index % 60 == 0, "Yes", "No"),
    )
    table["cost"] = table["orders"] * np.where(arm == "mail", 2.04, 3000)
    table["cost"] *= arm != "none"
    loss = Product({name: SquaredError(name) for name in ("cost", "orders", "quit")})
    cost, orders = (Contrasts("arm", "none", of=Mean(part=each)) for each in ("cost", "orders"))
    quits = Contrasts("arm", "none", of=Mean(part=["quit"]), scale="ratio")
    targets = {"per order": cost / orders, "quits": quits}
    page = undrawn(bd.AutoDML(loss, targets, [], **SMOOTH).fit(table), table)
    pattern = r"“per order” for arm “mail” is (\S+) .*?interval: (\S+) to (\S+)\)"
    value, low, high = map(float, re.search(pattern, page.text("per order")).groups())
    assert low < value < high
    assert value == pytest.approx(2.04, abs=0.05)
    assert "quit=Yes" in page.text("quits")
    assert not re.search(r"\w\(|quit>0", page.text("quits"))
    nested = Mean(part="cost") / Mean(part="orders") - 1
    page = undrawn(bd.AutoDML(loss, nested, [], **SMOOTH).fit(table), table)
    assert "“Target 1” is " in page.text("Target 1")
    assert "ratio of average cost to average orders" in page.text("Target 1")


def test_a_panel_gives_its_effects_and_warns_of_an_earlier_trend(panel, undrawn):
    overall = panel.model.summary()["estimate"][0]
    assert f"raises average y among the treated by {overall:.2f} " in panel.text("Overall effect")
    assert "After treatment" in panel.drawn("Effect by time since treatment")
    noise = np.random.default_rng(1).normal(size=len(PANEL))
    for slope in (0, 2):
        table = PANEL.assign(y=noise + slope * (PANEL["year"] - 2000) * (PANEL["since"] > 0))
        model = bd.DifferenceInDifferences(**panel.model.get_params()).fit(table)
        page = undrawn(model, table)
        assert ("already moving" in page.text("Overall effect")) == bool(slope)
        assert page.html.count("already moving") == bool(slope)


def test_an_effect_says_what_it_rests_on_and_no_target_is_cut(undrawn):
    table = EXPERIMENT.assign(price=np.random.default_rng(0).normal(size=len(EXPERIMENT)))
    targets = {f"by {size}": Shift("price", size / 100) for size in range(1, 15)}
    model = bd.AutoDML(SquaredError("spend"), targets, ["away"], **QUICK).fit(table)
    page = undrawn(model, table)
    assert list(page.sections)[:14] == list(targets)
    assert "alike in away, so this rests on the features" in page.text("by 14")
    assert "Sensitivity to omitted confounders" in page.html


def test_what_cannot_be_drawn_is_named_and_costs_no_answer(arms, tmp_path, monkeypatch):
    def fail(*arguments):
        raise OverflowError("<too large>")

    monkeypatch.setattr(parts, "_drawn", fail)
    monkeypatch.setattr(Profiler, "profiles", fail)
    with pytest.warns(RuntimeWarning, match="could not make") as raised:
        page = Page(arms.model, EXPERIMENT, tmp_path / "page.html")
    assert len(raised) == page.html.count("(OverflowError: &lt;too large&gt;)") == 3
    for kept in ('<p class="answer">.*', "<table>.*"):
        assert re.findall(kept, page.sections["lift"]) == re.findall(kept, arms.sections["lift"])


def test_arms_are_not_taken_for_the_groups_of_the_same_column(undrawn):
    # Mail has the highest effect, and by most among the coupon's rows, who were mostly long away.
    away = EXPERIMENT["away"] | (EXPERIMENT["arm"] == "coupon") & (EXPERIMENT.index % 4 > 0)
    lift = EXPERIMENT["arm"].map({"none": 0, "coupon": -6, "mail": 30})
    table = EXPERIMENT.assign(away=away, spend=EXPERIMENT["spend"] + lift * away)
    target = {"lift": Contrasts("arm", "none").by("arm")}
    page = undrawn(bd.AutoDML(SquaredError("spend"), target, ["away"], **SMOOTH).fit(table), table)
    assert "groups" not in page.text("lift")
    high = re.search("“mail” on .*?, to (.*?) where away is True", page.text(DRIVERS), re.DOTALL)[1]
    assert float(high) == pytest.approx(30, abs=2)


def test_a_loaded_model_and_any_kind_of_table_give_the_same_page(retention, undrawn, tmp_path):
    expected = undrawn(retention.model, SUBSCRIBERS).sections
    retention.model.save(tmp_path / "model")
    loaded = bd.load(tmp_path / "model")
    for table in (polars.from_pandas(SUBSCRIBERS), pyarrow.table(SUBSCRIBERS[::-1])):
        found = undrawn(loaded, table).sections
        assert [found[name] for name in (ODD, "cohorts")] == [expected[ODD], expected["cohorts"]]


def test_targets_that_are_written_alike_keep_all_their_rows_at_fractional_times(undrawn):
    table = SUBSCRIBERS.assign(months=0.93 * SUBSCRIBERS["months"])
    model = bd.AutoDML(Hazard("months", "left"), [Survival([1, 2]), Survival([3, 5])], [], **QUICK)
    text = undrawn(model.fit(table), table).text("Share still there over time")
    assert re.findall(r"after (\d) month", text) == ["1", "2", "3", "5"]
    assert f"{kaplan_meier(SUBSCRIBERS.assign(n=1), 5):.1%}" in text


def test_a_model_without_a_fingerprint_has_a_report(undrawn):
    table = runpy.run_path(str(FIXTURES / "make_models.py"))["simulate"](600).assign(entry=0)
    model = bd.load(FIXTURES / "format_2/sieve.boostdml")
    assert "From 600 rows" in undrawn(model, table).html
    with pytest.raises(bd.DataError, match="599 rows, not 600"):
        undrawn(model, table[1:])


def test_a_model_of_format_1_has_a_report(undrawn):
    table = runpy.run_path(str(FIXTURES / "make_models.py"))["simulate"](600).assign(entry=0)
    model = bd.load(FIXTURES / "format_1/retention.boostdml")
    assert undrawn(model, table).sections["retention"].count(">forecast</small>") == 3
    with pytest.raises(bd.DataError, match="another retention"):
        undrawn(model, table.assign(left=table["left"] * (table["x"] > 0)))
    page = undrawn(bd.load(FIXTURES / "format_1/custom.boostdml"), table)
    assert "loaded from a file" in page.text(DRIVERS)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda table: table[:500], "has 500 rows, not 900"),
        (lambda table: table.drop(columns="left"), "no column 'left'"),
        (lambda table: table.replace("basic", "plus"), "no rows with plan=basic"),
        (lambda table: table.assign(plan=np.roll(table["plan"], 1)), "another retention"),
    ],
)
def test_another_table_is_refused(retention, tmp_path, change, message):
    with pytest.raises(bd.DataError, match=message):
        retention.model.report(tmp_path / "page.html", change(SUBSCRIBERS))
    assert not list(tmp_path.iterdir())


def test_other_slips_are_named(panel, tmp_path):
    with pytest.raises(bd.DataError, match="100 units, not 150"):
        write_report(
            panel.model,
            PANEL[PANEL["unit"].isin(PANEL["unit"].unique()[:100])],
            tmp_path / "page.html",
        )
    with pytest.raises(TypeError, match="path and then the table"):
        panel.model.report(PANEL, tmp_path / "page.html")
    model = bd.AutoDML(SquaredError("spend"), Mean(), [], **QUICK).fit(EXPERIMENT)
    with pytest.raises(ValueError, match="fit it again"):
        model.set_params(target=Effect("away")).report(tmp_path / "page.html", EXPERIMENT)


@pytest.fixture(scope="module")
def browser():
    names = ("chromium", "chromium-browser", "google-chrome")
    program, driver = (
        next(filter(None, map(shutil.which, names)), None),
        shutil.which("chromedriver"),
    )
    if program is None or driver is None:
        stop = pytest.fail if os.environ.get("BOOSTDML_REQUIRE_BROWSER") else pytest.skip
        stop("needs chromium and chromedriver on PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = program
    flags = ["headless", "disable-gpu", "disable-quic", "no-first-run", "disable-sync"]
    flags += ["disable-background-networking", "disable-component-update", "disable-dev-shm-usage"]
    # Chromium will not start as root with its sandbox.
    flags += ["no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    for flag in flags:
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as found:
        yield found


LAYOUT = """
const all = (selector) => [...document.querySelectorAll(selector)];
const box = (element) => element.getBoundingClientRect();
all("details").forEach((each) => { each.open = true; });
return {
  overflow: document.documentElement.scrollWidth - document.documentElement.clientWidth,
  firstAnswer: box(all(".answer")[0]).bottom,
  rightmost: Math.max(...all("h2, p, img, .scroll").map((each) => box(each).right)),
  pictures: all("img").map((each) => [each.alt, each.naturalWidth, box(each).width]),
  active: all("script, link, iframe, object, [href]").length,
  fetched: performance.getEntriesByType("resource").length,
  headings: all("h2").map((each) => each.textContent),
};
"""


@pytest.mark.parametrize("width", [1280, 390])
@pytest.mark.parametrize("name", ["retention", "arms", "panel"])
def test_the_page_fits_a_desktop_and_a_phone(browser, request, name, width):
    page = request.getfixturevalue(name)
    screen = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": width < 600}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
    browser.get(page.path.as_uri())
    found = browser.execute_script(LAYOUT)
    assert found["headings"] == list(page.sections)
    assert (found["overflow"], found["active"], found["fetched"]) == (0, 0, 0)
    assert found["rightmost"] <= width
    assert found["firstAnswer"] < 800
    assert len(found["pictures"]) >= 3
    for alt, natural, shown in found["pictures"]:
        assert len(alt) > 5
        # A picture that has hardly shrunk has text of about the page's size.
        assert shown >= 0.9 * natural >= 0.9 * min(width - 40, 700)


CUT_OFF = """
const all = (selector) => [...document.querySelectorAll(selector)];
const edge = document.documentElement.clientWidth;
return [
  all("td").filter((each) => !each.checkVisibility()).length,
  all("td").filter((each) => each.getBoundingClientRect().right > edge).length,
  all(".scroll").filter((each) => each.scrollHeight > each.clientHeight + 1).length,
];
"""


@pytest.mark.parametrize("name", ["retention", "panel"])
def test_no_cell_is_folded_or_cut_off_on_paper(browser, request, name):
    # A4 within the default margins.
    paper = {"width": 718, "height": 1040, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", paper)
    browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": "print"})
    browser.get(request.getfixturevalue(name).path.as_uri())
    found = browser.execute_script(CUT_OFF)
    browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": ""})
    assert found == [0, 0, 0]


def test_a_files_footer_is_not_quoted():
    footer = "skipped row 9: a total or a note below the data, 'Exported by boss@example.com'"
    spelling = "column 'plan' has both 'Gold' and 'gold'"
    shown = without_cells([footer, spelling], ["plan"], [])
    assert shown == ["skipped row 9: a total or a note below the data, (a value)", spelling]
