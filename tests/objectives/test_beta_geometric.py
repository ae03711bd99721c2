"""The beta-geometric against its closed form in high precision, and against published figures."""

import itertools

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from objectives import BetaGeometric
from objectives.beta_geometric import log_survival


def closed_form(log_alpha, log_beta, time, event, entry):
    """The value, the gradient, the Hessian's three entries and the curvature's last one."""
    with mpmath.workdps(70):
        alpha, beta = mpmath.exp(log_alpha), mpmath.exp(log_beta)
        time, event, entry = int(time), int(event), int(entry)

        def rise(order, base, end):
            return mpmath.psi(order, base + end) - mpmath.psi(order, base + entry)

        value = mpmath.log(
            mpmath.beta(alpha, beta + entry) / mpmath.beta(alpha + event, beta + time - event)
        )
        first, second = rise(0, alpha + beta, time), -rise(1, alpha + beta, time)
        in_beta = beta * (first - rise(0, beta, time - event))
        entries = [
            value,
            alpha * first - event,
            in_beta,
            alpha * first - alpha**2 * second,
            -alpha * beta * second,
            in_beta - beta**2 * (rise(1, beta, time - event) + second),
            beta**2 * ((rise(0, beta, time) - first) / alpha - second),
        ]
        return [float(entry) for entry in entries]


def computed(cases):
    spells = BetaGeometric(cases[:, 2], cases[:, 3], entry=cases[:, 4])
    raw = cases[:, :2]
    hessian, curvature = spells.hessian(raw), spells.curvature(raw)
    assert_array_equal(hessian[:, 0], curvature[:, 0])
    return np.column_stack(
        [spells.value(raw), spells.gradient(raw), *hessian[:, 0].T]
        + [matrices[:, 1, 1] for matrices in (hessian, curvature)]
    )


def corner_cases():
    spells = [(1, 0, 0), (1, 1, 0), (7, 0, 0), (8, 1, 0), (3650, 1, 0), (3650, 0, 3640)]
    grid = itertools.product([-10, 0.3, 11, 22], [-10, 0.7, 11.5, 22], spells)
    return np.array([(log_alpha, log_beta, *spell) for log_alpha, log_beta, spell in grid])


def random_cases(size, low=-10, high=22):
    rng = np.random.default_rng(0)
    time = np.floor(3651 ** rng.random(size))
    entry = np.floor(time * rng.random(size)) * (rng.random(size) < 0.3)
    return np.column_stack([rng.uniform(low, high, (size, 2)), time, rng.random(size) < 0.5, entry])


@pytest.mark.parametrize(
    "cases",
    [corner_cases(), random_cases(100), random_cases(50, -2, 3)],
    ids=["corners", "whole range", "usual range"],
)
def test_every_entry_agrees_with_mpmath(cases):
    assert_allclose(computed(cases), [closed_form(*case) for case in cases], rtol=1e-7)


def test_a_row_does_not_depend_on_its_chunk_or_on_the_lengths_beside_it():
    cases = random_cases(5000)
    order = np.argsort(cases[:, 2] - cases[:, 4])
    assert_allclose(computed(cases[order]), computed(cases)[order], rtol=1e-12)


def test_rows_that_were_never_at_risk_contribute_nothing():
    cases = random_cases(40)
    cases[:10, 2:] = [(0, 0, 0), (30, 0, 30)] * 5
    assert not computed(cases)[:10].any()


@pytest.mark.filterwarnings("error")
def test_extreme_scores_stay_finite():
    logs = [-1e4, -300, -99, -40, 0, 40, 99, 300, 1e4]
    cases = np.array(list(itertools.product(logs, logs, [1, 9, 1e9], [0, 1], [0])))
    results = computed(cases)
    assert np.isfinite(results).all()
    assert (results[:, [0, 3, 6]] >= 0).all()


@pytest.mark.parametrize("level", [40, 90, 1000])
def test_large_parameters_give_the_geometric_model(level):
    value, gradient = log_survival([[level, level + np.log(3)]], 50)
    assert_allclose(value, 50 * np.log(0.75))
    assert_allclose(gradient, [[-12.5, 12.5]])


def test_survival_under_a_uniform_hazard_distribution():
    time, entry = np.array([0, 3, 40, 5000]), np.array([0, 1, 9, 0])
    assert_allclose(np.exp(log_survival(np.zeros((4, 2)), time)[0]), 1 / (time + 1))
    assert_allclose(
        np.exp(log_survival(np.zeros((4, 2)), time, entry)[0]), (entry + 1) / (time + 1)
    )


def test_best_constant_reproduces_fader_and_hardie():
    alive = np.array([1000, 869, 743, 653, 593, 551, 517, 491])
    counts = [*-np.diff(alive), alive[-1]]
    spells = BetaGeometric([*range(1, 8), 7], [1] * 7 + [0], weights=counts)
    assert_allclose(np.exp(spells.best_constant()), [0.668, 3.806], atol=5e-4)


def test_best_constant_of_a_rising_hazard_is_the_crude_hazard():
    spells = BetaGeometric([1, 2, 3, 3], [1, 1, 1, 0], weights=[10, 20, 40, 30])
    alpha, beta = np.exp(spells.best_constant())
    assert alpha / (alpha + beta) == pytest.approx(70 / 260, rel=1e-5)
