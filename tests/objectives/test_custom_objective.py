"""A user's own loss, against the built-in ones, and the mistakes that its check must find."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import betaln, expit, gammaln

from objectives import BetaGeometric, Custom, Logistic
from objectives.semidefinite import nearest_semidefinite, shrink_to_semidefinite

Y = np.random.default_rng(0).normal(size=200)
COUNTS = {"y": np.random.default_rng(0).poisson(2, 200)}


def beta_geometric(theta, row):
    alpha, beta = np.exp(theta).T
    return betaln(alpha, beta) - betaln(alpha + row["event"], beta + row["time"] - row["event"])


def poisson(theta, row):
    return np.exp(theta[:, 0]) - row["y"] * theta[:, 0]


def poisson_gradient(theta, row):
    return np.exp(theta[:, 0]) - row["y"]


def test_beta_geometric_equals_the_built_in(columns):
    spells = {name: columns[name] for name in ("time", "event")}
    custom, built_in = Custom(beta_geometric, spells, 2), BetaGeometric(**spells)
    custom.check()
    raw = np.random.default_rng(0).uniform(-3, 4, (custom.n_rows, 2))
    for method in ("value", "gradient", "hessian"):
        assert_allclose(getattr(custom, method)(raw), getattr(built_in, method)(raw), 1e-7, 1e-10)
    assert_allclose(custom.best_constant(), built_in.best_constant(), atol=1e-7)


@pytest.mark.parametrize(
    "function",
    [
        lambda t, y: np.logaddexp(0, t) - y * t,
        lambda t, y: -np.log(np.where(y == 1, expit(t), expit(-t))),
        lambda t, y: np.maximum(t, 0) + np.log1p(np.exp(-np.abs(t))) - y * t,
    ],
    ids=["logaddexp", "where", "in pieces"],
)
def test_logistic_equals_the_built_in_even_at_zero(function):
    custom = Custom(lambda theta, row: function(theta[:, 0], row["y"]), {"y": Y > 0.5}, 1)
    custom.check()
    raw = np.linspace(-3, 3, 200).round()
    for ours, theirs in zip(
        custom.derivatives(raw), Logistic(Y > 0.5).derivatives(raw), strict=True
    ):
        assert_allclose(ours, theirs, rtol=1e-10)


@pytest.mark.parametrize(
    "supplied",
    [
        {"gradient": poisson_gradient},
        {"gradient": poisson_gradient, "hessian": lambda theta, row: np.exp(theta)},
    ],
)
def test_supplied_derivatives_replace_autograd(supplied):
    custom = Custom(lambda theta, row: poisson(np.asarray(theta), row), COUNTS, 1, **supplied)
    custom.check()
    assert_allclose(custom.hessian(Y)[:, 0, 0], np.exp(Y))
    assert_allclose(custom.best_constant(), np.log(COUNTS["y"].mean()))


@pytest.mark.parametrize(
    ("supplied", "message"),
    [
        ({"gradient": lambda t, row: -poisson_gradient(t, row)}, "supplied gradient disagrees"),
        ({"gradient": lambda t, row: 1 + t[:, 0] - row["y"]}, "supplied gradient disagrees"),
        ({"hessian": lambda t, row: np.ones(len(t))}, "supplied hessian disagrees"),
        ({"hessian": lambda t, row: np.ones((len(t), 2))}, "hessian returned shape"),
        ({"gradient": lambda t, row: poisson_gradient(np.asarray(t), row)}, "supply `hessian`"),
    ],
    ids=["sign", "right only at zero", "hessian right only at zero", "shape", "opaque gradient"],
)
def test_wrong_supplied_derivatives_are_refused(supplied, message):
    with pytest.raises(ValueError, match=message):
        Custom(poisson, COUNTS, 1, **supplied).check()


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda t, row: np.abs(row["y"] - t[:, 0]), "Quantile"),
        (lambda t, row: np.maximum(t[:, 0] - row["y"], 3 * (row["y"] - t[:, 0])), "not smooth"),
        (lambda t, row: np.sqrt((row["y"] - t[:, 0]) ** 2), "not smooth"),
        (lambda t, row: np.abs(row["y"] - t[:, 0]) + 0.1 * t[:, 0] ** 2, "gradient jumps"),
        (lambda t, row: -((row["y"] - t[:, 0]) ** 2), "wrong sign"),
        (lambda t, row: (row["y"] - t[:, 0].mean()) ** 2, "mixes rows"),
        (lambda t, row: (row["y"] - row["y"].mean() - t[:, 0]) ** 2, "mixes rows"),
        (lambda t, row: (Y - t[:, 0]) ** 2, "from `row` alone"),
        (lambda t, row: (row["y"] - t) ** 2, r"theta\[:, 0\]"),
        (lambda t, row: np.log(t[:, 0]) + row["y"] ** 2 / t[:, 0], "pass `initial`"),
        (lambda t, row: (row["y"] - np.asarray(t)[:, 0]) ** 2, r"autograd\.numpy"),
        (lambda t, row: (row["z"] - t[:, 0]) ** 2, "'z', which is not among its columns"),
    ],
)
def test_a_loss_that_cannot_be_fitted_is_refused_with_the_fix(function, message):
    with pytest.raises(ValueError, match=message):
        Custom(function, {"y": Y}, 1).check()


def test_an_output_that_the_loss_ignores_is_named():
    with pytest.raises(ValueError, match="for output 1"):
        Custom(poisson, COUNTS, 2).check()


@pytest.mark.parametrize(("unit", "centre"), [(1e-7, 0), (1, 0), (1e7, 0), (1, 1e3), (1, 1e8)])
def test_a_huber_loss_finds_its_data_in_any_units(unit, centre):
    def huber(theta, row):
        residual = (row["y"] - theta[:, 0]) / unit
        return np.where(np.abs(residual) < 1, residual**2 / 2, np.abs(residual) - 0.5)

    custom = Custom(huber, {"y": centre + unit * np.concatenate([Y, -Y]) + 2 * unit}, 1)
    custom.check()
    assert (custom.best_constant()[0] - centre) / unit == pytest.approx(2, abs=1e-5)


@pytest.mark.parametrize(("unit", "centre"), [(1e-7, 0), (1, 0), (1e7, 0), (1, 1e3)])
def test_normal_likelihood_gives_the_mean_and_deviation(unit, centre):
    def normal(theta, row):
        return theta[:, 1] + 0.5 * ((row["y"] - theta[:, 0]) / np.exp(theta[:, 1])) ** 2

    y = centre + unit * Y
    custom = Custom(normal, {"y": y}, 2)
    custom.check()
    mean, log_deviation = custom.best_constant()
    assert_allclose([mean, np.exp(log_deviation)], [y.mean(), y.std()], rtol=1e-5)


def test_negative_binomial_passes_and_finds_the_mean():
    def negative_binomial(theta, row):
        mean, size, y = np.exp(theta[:, 0]), np.exp(theta[:, 1]), row["y"]
        shares = size * np.log1p(mean / size) + y * np.log1p(size / mean)
        return gammaln(size) - gammaln(y + size) + shares

    y = np.random.default_rng(0).negative_binomial(2, 0.01, 3000)
    custom = Custom(negative_binomial, {"y": y}, 2)
    custom.check()
    assert np.exp(custom.best_constant()[0]) == pytest.approx(y.mean())


def test_initial_starts_a_loss_that_is_undefined_at_zero():
    def variance(theta, row):
        return np.log(theta[:, 0]) + row["y"] ** 2 / theta[:, 0]

    custom = Custom(variance, {"y": Y}, 1, initial=0.5)
    custom.check()
    assert_allclose(custom.take(slice(50)).best_constant(), np.mean(Y[:50] ** 2))


@pytest.mark.parametrize("size", [1, 2, 4])
def test_repairs_are_semidefinite_and_shrinking_ignores_units(size):
    root = np.random.default_rng(0).normal(size=(300, size, size))
    matrices = root + root.transpose(0, 2, 1) + 2 * np.eye(size)
    values, vectors = np.linalg.eigh(matrices)
    clipped = (vectors * values.clip(0)[:, None, :]) @ vectors.transpose(0, 2, 1)
    assert_allclose(nearest_semidefinite(matrices), clipped, atol=1e-12)

    shrunk = shrink_to_semidefinite(matrices)
    assert np.linalg.eigvalsh(shrunk).min() > -1e-12
    assert_allclose(shrunk[values[:, 0] > 0], matrices[values[:, 0] > 0])
    units = np.outer(*[1e5 ** np.arange(size)] * 2)
    assert_allclose(shrink_to_semidefinite(matrices * units) / units, shrunk, atol=1e-12)
