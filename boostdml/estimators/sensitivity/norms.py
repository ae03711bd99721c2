"""The norms behind the bound on omitted-variable bias, gathered while a fit still has its rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import reduce
from itertools import product
from typing import Any

import numpy as np

from boostdml.data.sample import Sample
from boostdml.data.sums import each_in_step, total, totals, weighted_mean
from boostdml.errors import DataError
from boostdml.estimators.sensitivity.noise import noise_terms
from boostdml.estimators.split import Part, Split
from boostdml.estimators.view import Debiased
from boostdml.inference.sensitivity import Norms
from boostdml.learners.algebra import even_slices
from boostdml.learners.function import Ensemble
from boostdml.notes import Notes
from boostdml.targets.base import Target
from boostdml.targets.linearized import REFINED, Linearized
from boostdml.targets.scope import Request
from objectives.base import Array
from objectives.semidefinite import nearest_semidefinite

_ROWS_AT_ONCE = 2048


@dataclass(frozen=True)
class SplitNorms:
    """One split's share of ``Norms``."""

    loss: Array
    noise: Array
    representer: Array
    scale: Array
    influence: Array
    """On the scale, ``(rows of the table, components)``."""
    is_exact: Array


def split_norms(
    split: Split,
    whole: Linearized,
    means: Sequence[Debiased],
    models: Sequence[tuple[Part, Ensemble, Array]],
) -> SplitNorms | str:
    """The norms that the sensitivity bounds need, or a sentence saying why this loss has none."""
    for part, _, _ in models:
        if (refusal := _refusal(part, split.sample)) is not None:
            return refusal
    weight = split.sample.estimating_weight
    losses, noises, norms = [], [], []
    scale, influence = np.zeros(len(whole.keys)), np.zeros((len(whole.keys), len(weight))).T
    is_exact = np.ones(len(whole.keys), dtype=bool)
    hessians = [(part.outputs, part.objective.hessian(theta)) for part, _, theta in models]
    excess = {source: _excess(means[source], hessians, weight) for source in whole.sources}
    for (part, function, theta), (_, hessian) in zip(models, hessians, strict=True):
        objective = part.objective
        gradient, curvature = objective.derivatives(theta)
        # A stand-in can be off on average, so it serves only where the Hessian itself cannot.
        if not total(float(nearest_semidefinite(hessian) is not hessian)):
            curvature = hessian
        if part.widening is not None:
            gradient = gradient * part.widening[:, None]
        own_noise = noise_terms(
            gradient, curvature, theta, part.points, function.basis, split.sample
        )
        own_norm = _norm_terms(part.outputs, hessian, whole, means, weight, excess)
        noise, norm, loss = each_in_step(
            lambda terms: weighted_mean(terms, weight),
            [own_noise, own_norm, objective.value(theta)],
        )
        # Each part's bias has its own bound, in the units of the estimate, so the bounds add up.
        root = np.sqrt(np.where(norm >= 0, noise * norm, np.nan))
        scale += root
        slope = 1 / np.where(root > 0, 2 * root, np.inf)
        own_norm -= norm
        own_norm *= noise * slope
        influence += own_norm
        influence += np.outer(norm * slope, own_noise - noise).T
        is_exact &= objective.quadratic | (norm == 0)
        losses.append(loss)
        noises.append(noise)
        norms.append(norm)
    influence = split.on_table(influence)
    loss, noise = (np.outer(each, np.ones(len(scale))) for each in (losses, noises))
    return SplitNorms(loss, noise, np.array(norms), scale, influence, is_exact)


def of_all_models(models: Sequence[SplitNorms | str]) -> SplitNorms | str:
    """The bounds of a formula's terms add up. Its loss is that of the first model that it reads."""
    norms = [each for each in models if isinstance(each, SplitNorms)]
    if len(norms) < len(models):
        return next(each for each in models if isinstance(each, str))

    def joined(first: SplitNorms, second: SplitNorms) -> SplitNorms:
        is_first = first.representer.any(axis=0)
        return SplitNorms(
            np.where(is_first, first.loss, second.loss),
            np.where(is_first, first.noise, second.noise),
            first.representer + second.representer,
            first.scale + second.scale,
            first.influence + second.influence,
            first.is_exact & second.is_exact,
        )

    return reduce(joined, norms)


def pooled_norms(
    splits: Sequence[SplitNorms | str], influence: Array, sample: Sample
) -> dict[str, Any] | str:
    """The fields of ``Norms``. ``influence`` is on the reported estimates."""
    if isinstance(splits[0], str):
        return splits[0]

    def average(name: str) -> Array:
        return sum(getattr(each, name) for each in splits) / np.array(len(splits))

    size = influence.shape[1]
    joint = sample.covariance_of_mean(np.hstack([influence, average("influence")]))
    norms = Norms(
        loss=average("loss"),
        noise=average("noise"),
        representer=average("representer"),
        scale=average("scale"),
        scale_variance=np.diag(joint)[size:],
        covariance=np.diag(joint, size),
        is_exact=splits[0].is_exact,
        n_rows=int(sample.sizes.rows),
    )
    return asdict(norms)


def _refusal(part: Part, sample: Sample) -> str | None:
    name = type(part.loss).__name__
    if part.loss.is_distribution:
        return (
            "the bound on omitted-variable bias is not given for quantiles; bound the effect on "
            "the chance of passing a threshold instead, with Logistic"
        )
    if part.loss.has_nuisances:
        return (
            f"the bound on omitted-variable bias holds the nuisances of {name} fixed, so it says "
            "nothing of a confounder that they lack; model the outcome with SquaredError or "
            "Logistic, and ask for Effect(treatment)"
        )
    if part.workspace.nuisances.has_gaps:
        return (
            "the bound on omitted-variable bias holds the chance that an outcome is seen fixed, so "
            "it says nothing of a variable that explains which are missing; for a bound on "
            "confounding alone, fit the rows whose outcome is seen, whose effect may differ"
        )
    if len(part.points) > sample.n_rows:
        return (
            f"{name} reads the model at points that were not observed, so it has no residual that "
            "limits what omitted variables could explain; model the outcome with SquaredError or "
            "Logistic, and ask for the target directly"
        )
    return None


def _excess(mean: Debiased, hessians: Sequence[tuple[slice, Array]], weight: Array) -> Array:
    """cᵀα − αᵀHα in each row, over the squared norm. Its mean is zero for the true α."""
    squares = np.zeros_like(mean.pairing)
    for (outputs, hessian), rows in product(hessians, even_slices(len(weight), _ROWS_AT_ONCE)):
        own = mean.representer[rows, :, outputs].T
        squares[rows] += np.einsum("icp,icp->cp", _bent(hessian[rows], own), own).T
    norm = weighted_mean(squares, weight)
    excess = np.subtract(mean.pairing, squares, out=squares)
    excess /= np.where(norm != 0, norm, np.inf)
    return excess


def _bent(hessian: Array, representer: Array) -> Array:
    """Hα, in α's shape, ``(outputs, components, rows)``. NumPy is quickest along the rows."""
    return np.einsum("ijp,jcp->icp", np.ascontiguousarray(hessian.transpose(1, 2, 0)), representer)


def _norm_terms(
    outputs: slice,
    hessian: Array,
    whole: Linearized,
    means: Sequence[Debiased],
    weight: Array,
    excess: dict[int, Array],
) -> Array:
    """Terms whose mean is each representer's squared norm, ``(rows, components)``.

    For one mean they are 2 cᵀα − αᵀHα, which an error in α moves only at second order. For a
    function of several, each mean corrects the part of α that lies along its own representer.
    """
    loadings = {source: each[REFINED] for source, each in whole.sources.items()}
    users = {source: np.flatnonzero(each.any(axis=1)) for source, each in loadings.items()}
    terms = np.empty((len(whole.keys), len(weight)))
    products = dict.fromkeys(loadings, 0.0)
    for rows in even_slices(len(weight), _ROWS_AT_ONCE) or [slice(0)]:
        own = {at: means[at].representer[rows, :, outputs].T.copy() for at in users}
        representer = np.zeros((hessian.shape[1], *terms[:, rows].shape))
        for source, used in users.items():
            representer[:, used] += loadings[source][used] @ own[source]
        bent = _bent(hessian[rows], representer)
        terms[:, rows] = np.einsum("icp,icp->cp", bent, representer)
        bent *= weight[rows]
        for source, used in users.items():
            products[source] += np.sum(bent[:, used] @ own[source].swapaxes(1, 2), axis=0)
    for source, used in users.items():
        along = np.divide(*totals(products[source], weight.sum()))
        terms[used] += (2 * loadings[source][used] * along) @ excess[source].T
    return terms.T


@dataclass
class _Probe:
    """Answers each request with two sets of values, at which a linear target has one slope."""

    requests: list[Request] = field(default_factory=list)

    def mean(self, request: Request) -> Linearized:
        self.requests.append(request)
        keys, number = request.functional.keys, len(self.requests)
        values = np.random.default_rng(number).uniform(0.2, 0.8, (2, len(keys)))
        return Linearized.of_mean(values, np.zeros((2, 1, len(keys))), keys, number)


def is_linear(split: Split, target: Target, size: int) -> Array:
    probe = _Probe()
    try:
        with np.errstate(all="ignore"):
            found = target.estimate(replace(split.scope(probe), notes=Notes()))
    except DataError:
        # Only a function that is not linear, such as a ratio, refuses some values.
        return np.zeros(size, dtype=bool)
    reads_linearly = all(each.functional.linear for each in probe.requests)
    slopes = np.concatenate(list(found.sources.values()), axis=2)
    return reads_linearly & np.isclose(slopes[0], slopes[1], rtol=1e-9, atol=0).all(axis=1)
