"""Automatic derivatives of plain NumPy: right, or refused with the fix."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import autograd.numpy as anp
import autograd.scipy.special as traced_special
import autograd.scipy.stats as traced_stats
import numpy as np
import pytest
from autograd.tracer import getval
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from objectives.autodiff.automatic import check_gradient, gradient_and_hessian, value_and_gradient

RAW = np.random.default_rng(0).normal(size=(60, 2))
Y = np.random.default_rng(1).normal(size=60)


def accumulate(t):
    total = t[:, 0] ** 2
    total += np.exp(t[:, 1])
    return total


RIGHT = {
    "where": lambda t: np.where(Y > 0, t[:, 0] ** 2, np.exp(t[:, 1])),
    "where on theta": lambda t: np.where(t[:, 0] > Y, t[:, 1] ** 3, 0.0) + t[:, 0],
    "where, broadcast": lambda t: np.where(RAW > 0, t[:, :1] ** 2, t).sum(axis=1),
    "select": lambda t: np.select([Y > 1, Y > 0], [t[:, 0] ** 2, np.sin(t[:, 1])], 2.0),
    "clip": lambda t: np.clip(t[:, 0], -0.5, t[:, 1] ** 2) ** 2 + t[:, 1].clip(min=0) ** 3,
    "sum": lambda t: np.log(np.sum(np.exp(t), axis=1)),
    "max and mean": lambda t: np.max(t, axis=1) ** 2 + t.mean(axis=1) ** 2,
    "stack": lambda t: np.stack([t[:, 0], Y], axis=1).prod(axis=1) ** 2,
    "column_stack": lambda t: np.sum(np.column_stack([t[:, 1], Y]) ** 3, axis=1),
    "unpacking": lambda t: np.multiply(*t.T),
    "products": lambda t: (t @ np.array([1.0, 2.0])) ** 2 + np.einsum("ij,ij->i", t, t),
    "norm": lambda t: np.linalg.norm(t, axis=1),
    "kinks": lambda t: np.maximum(t[:, 0], Y) ** 2 + abs(t[:, 1]) ** 3,
    "logaddexp": lambda t: np.logaddexp(0, t[:, 0] * t[:, 1]),
    "betaln": lambda t: special.betaln(np.exp(t[:, 0]), 2) + special.betaln(*np.exp(t).T),
    "gammaln": lambda t: special.gammaln(np.exp(t[:, 0])) + special.digamma(np.exp(t[:, 1])),
    "expit": lambda t: special.expit(t[:, 0]) * special.log_expit(t[:, 1]),
    "probit": lambda t: special.log_ndtr(5 * t[:, 0]) + special.ndtr(t[:, 1]),
    "xlogy": lambda t: special.xlogy(Y > 0, (Y > 0) * np.exp(t[:, 0]) * (1 + t[:, 1] ** 2)),
    "in place": accumulate,
    "column": lambda t: t[:, :1] ** 2,
    "constant": lambda t: Y,
    "like": lambda t: np.ones_like(t[:, 0]) + (t[:, 1] > 0).astype(float) * t[:, 0] ** 2,
    "autograd.numpy": lambda t: anp.where(Y > 0, anp.exp(t[:, 0]), t[:, 1] ** 2),
    "both kinds": lambda t: np.where(Y > 0, traced_special.expit(t[:, 0]), anp.sin(t[:, 1])),
    "autograd's stack": lambda t: anp.stack([t[:, 0], t[:, 1] ** 2]).prod(axis=0),
    "autograd's concatenate": lambda t: anp.concatenate([t, t**3], axis=1).sum(axis=1),
    "autograd's logsumexp": lambda t: traced_special.logsumexp(t, axis=1),
    "autograd's stats": lambda t: traced_stats.norm.logpdf(Y, t[:, 0], np.exp(t[:, 1])),
}


def differences(function, step=1e-6):
    shifts = step * np.eye(2)
    return np.stack([function(RAW + s) - function(RAW - s) for s in shifts], axis=-1) / (2 * step)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("function", RIGHT.values(), ids=RIGHT)
def test_derivatives_agree_with_differences(function):
    check_gradient(function, RAW, "the target")
    values, gradient = value_and_gradient(function, RAW)
    assert_allclose(values, np.ravel(function(RAW)), rtol=1e-12)
    assert_allclose(gradient, differences(lambda raw: np.ravel(function(raw))), 1e-6, 1e-7)
    again, hessian = gradient_and_hessian(function, RAW)
    assert_allclose(again, gradient, rtol=1e-12)
    assert_allclose(
        hessian, differences(lambda raw: value_and_gradient(function, raw)[1]), 1e-6, 1e-7
    )


def assign(t):
    result = np.zeros(len(t))
    result[Y > 0] = t[Y > 0, 0]
    return result


def add_to_plain(t):
    result = np.zeros(len(t))
    result += t[:, 0]
    return result


REFUSED = {
    "asarray": lambda t: np.asarray(t)[:, 0],
    "array": lambda t: np.array([t[:, 0], t[:, 1]]).sum(axis=0),
    "assignment": assign,
    "addition to a plain array": add_to_plain,
    "loop": lambda t: np.array([float(score) for score in t[:, 0]]),
    "scipy.stats": lambda t: stats.norm.logpdf(Y, t[:, 0]),
    "logsumexp": lambda t: special.logsumexp(t, axis=1),
    "no rule": lambda t: special.dawsn(t[:, 0]),
    "interp": lambda t: np.interp(t[:, 0], [-9, 9], [0, 1]),
    "reduce": lambda t: np.logaddexp.reduce(t, axis=1),
    "attribute": lambda t: np.array(t.tolist())[:, 0],
    "where on a bare box": lambda t: np.where(Y > 0, traced_special.logsumexp(t, axis=1), 0),
}


@pytest.mark.parametrize("function", REFUSED.values(), ids=REFUSED)
def test_what_autograd_cannot_follow_is_refused_with_the_fix(function):
    with pytest.raises(ValueError, match=r"autograd\.numpy"):
        value_and_gradient(function, RAW)
    with pytest.raises(ValueError, match=r"the target.*autograd\.numpy"):
        check_gradient(function, RAW, "the target")


def hidden(t):
    """The numbers in theta, without their derivative."""
    return getval(getattr(t, "box", t))


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize("size", [1e-12, 1e12])
@pytest.mark.parametrize("raw", [RAW, 0 * RAW], ids=["scattered", "zero"])
def test_the_verdict_does_not_depend_on_units(unit, size, raw):
    def right(t):
        return size * np.cosh(t[:, 0] / unit - Y)

    def one_percent_hidden(t):
        return 0.99 * right(t) + 0.01 * right(hidden(t))

    check_gradient(right, unit * raw, "the target")
    for wrong in (one_percent_hidden, lambda t: right(hidden(t))):
        with pytest.raises(ValueError, match="disagrees with finite differences"):
            check_gradient(wrong, unit * raw, "the target")
    with pytest.raises(ValueError, match="mixes rows"):
        check_gradient(lambda t: right(t) + right(t).mean(), unit * raw, "the target")


@pytest.mark.parametrize(
    "loss",
    [
        abs,
        lambda r: np.maximum(0.2 * r, -0.8 * r),
        lambda r: r * ((r >= 0) - 0.8),
        lambda r: 1 + np.maximum(abs(r) - 0.5, 0),
    ],
    ids=["absolute", "pinball", "pinball by sign", "dead zone"],
)
def test_rows_on_and_beside_a_kink_pass(loss):
    y = Y.copy()
    y[:6] = RAW[:6, 0] + [0, 0, 1e-9, -1e-7, 1e-13, 0.5]
    check_gradient(lambda t: loss(t[:, 0] - y), RAW, "the target")
    gradient = value_and_gradient(lambda t: loss(t[:, 0] - y), RAW)[1]
    assert_allclose(gradient[6:], differences(lambda t: loss(t[:, 0] - y))[6:], atol=1e-8)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda t: t[:, 0] - t[0, 1], "mixes rows"),
        (lambda t: np.cumsum(t[:, 0]), "mixes rows"),
        (lambda t: t[:, 0] - np.log(np.sum(np.exp(t))), "axis=1"),
        (lambda t: np.sum(t), r"shape \(\)"),
        (lambda t: t[:, :1] - Y, r"theta\[:, 0\]"),
        (lambda t: np.log(t[:, 0]), "the target is not finite"),
        (lambda t: np.where(t[:, 0] > 0, np.sqrt(t[:, 0]), 0), "both branches"),
    ],
)
def test_common_mistakes_are_named(function, message):
    with pytest.raises(ValueError, match=message):
        check_gradient(function, RAW, "the target")


def test_threads_do_not_disturb_each_other():
    def hessian(_):
        return gradient_and_hessian(RIGHT["betaln"], RAW)[1]

    with ThreadPoolExecutor(4) as pool:
        assert_array_equal(list(pool.map(hessian, range(40))), [hessian(0)] * 40)


def test_importing_the_package_imports_neither_autograd_nor_a_booster():
    code = "import sys, objectives; print({'autograd', 'xgboost', 'lightgbm'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
