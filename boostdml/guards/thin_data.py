"""Refuses or warns of groups and treatment arms with too few rows or events."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from boostdml.data.sample import Sample
from boostdml.data.sums import each_in_step, gather, in_step, total, weighted_mean
from boostdml.data.table import Table
from boostdml.errors import InfluenceWarning, ModelWarning, OverlapWarning, TooFewRows
from boostdml.guards.arms import Arm, arms_of_cause, arms_under, numbers_in
from boostdml.notes import Notes
from objectives.base import Array

if TYPE_CHECKING:
    from boostdml.losses.base import Loss
    from boostdml.targets.linearized import Linearized
    from boostdml.targets.scope import Request, Scope

_FEW_IN_GROUP = 20
_FEW_IN_ARM = 10
_FEW_EVENTS = 10
"""With this many rare events or more, under 1% of normal intervals miss by three errors."""
_FEW_APART = 5
"""The fewest clusters with an event, or rows on the far side of a quantile."""
_UNSEEN_EVENTS = 2
"""What a count may have missed by chance, as in Agresti and Coull's interval."""
_NEGLIGIBLE = 0.2
"""An arm that could make no more than this share of a variance cannot spoil the interval."""


def examine_group(scope: Scope, *, refuses: bool = True) -> None:
    sample = scope.sample
    assert sample is not None
    units = sample.units_among(scope.membership * sample.estimating_weight > 0)
    name = ", ".join(each.label for each in scope.weights)
    kind = "rows" if sample.cluster is None else "clusters"
    if units < 2 and refuses:
        raise TooFewRows(
            f"the group {name} has {units} of the {kind} that carry weight, too few for an "
            "interval; merge it with another group, or bin a continuous column"
        )
    if units < min(_FEW_IN_GROUP, sample.n_units):
        message = (
            f"the group {name} has only {units} {kind}, so its interval may be too narrow; "
            "merge small groups"
        )
        scope.notes.warn("small group", InfluenceWarning(message))


def examine_support(scope: Scope, request: Request, found: Linearized) -> None:
    """Counts the rows and the events in each arm of a mean.

    Influence values cannot show a lack of either: residuals in a small arm are fitted away, and
    an arm with no events has none.
    """
    sample, settings = scope.sample, request.functional.settings
    assert sample is not None
    if all(each.no_interval for each in found.standing):
        return
    # Each arm informs the other, so choosing the treated or the controls leaves out neither.
    apart = {*scope.loss.outcome_columns(), *(column for each in settings for column in each)}
    groups = tuple(each for each in scope.weights if apart.isdisjoint(each.columns))
    inside = replace(scope, weights=groups).membership * sample.estimating_weight > 0
    whole = Arm(scope.membership * sample.estimating_weight > 0, inside)
    by_setting = each_in_step(lambda setting: arms_under(scope, setting, whole), settings)
    arms = list({arm.labels: arm for each in by_setting for arm in each}.values())
    where = f" in the group {', '.join(each.label for each in groups)}" if groups else ""
    asked = scope.notes.claimants[0] if scope.notes.claimants else repr(request.target)
    for loss in _losses_read(scope.loss, request):
        if _allows_for_few_events(loss, request, found):
            continue
        adds_up = _adds_up(loss, request)
        for name, values, own in _comparisons(scope, loss, request, arms):
            if fault := next(_faults(sample, loss, name, values, own, whole, adds_up), None):
                message = (
                    f"{asked} rests on {fault[0]}{where}{fault[1]}, so its interval "
                    "may be far too narrow; add data, or merge small groups"
                )
                scope.notes.warn("thin data", InfluenceWarning(message))


def _losses_read(loss: Loss, request: Request) -> list[Loss]:
    """The part of a product that a target names, or else all that it may read."""
    target = request.innermost
    part, output = getattr(target, "part", None), getattr(target, "output", None)
    if part is None and output is not None and "" not in loss.leaves():
        name = output if isinstance(output, str) else loss.output_names[output]
        part = name.partition(".")[0]
    return list(loss.leaves().values()) if part is None else [loss.part(part)[0]]


def _adds_up(loss: Loss, request: Request) -> bool:
    """Whether the mean is on the outcome's own scale, where a rare event has little variance."""
    if loss.is_effect:
        return getattr(loss, "ratio_scale", None) is None
    target = request.innermost
    is_raw = getattr(target, "output", None) is not None or hasattr(target, "function")
    return not is_raw or (loss.response_is_raw and hasattr(loss, "outcome"))


def _allows_for_few_events(loss: Loss, request: Request, found: Linearized) -> bool:
    """A free hazard's observed curve has the variance of one more event, and Wilson's interval."""
    is_curve = hasattr(loss, "timeline") and not any(request.functional.settings)
    is_share = getattr(request.target, "is_share", False)
    return is_curve and is_share and not any(each.is_forecast for each in found.standing)


def _comparisons(
    scope: Scope, loss: Loss, request: Request, arms: list[Arm]
) -> Iterator[tuple[str, Array, list[Arm]]]:
    """Each outcome that is modelled, its values, and the arms that the mean compares on it."""
    assert scope.sample is not None
    modelled, table = loss.outcome_columns(), scope.observed
    if loss.is_effect:
        for cause in modelled[1:]:
            own = list(arms_of_cause(loss, scope.sample, cause, arms))
            yield modelled[0], numbers_in(table, modelled[0]), own
    elif hasattr(loss, "spells"):
        yield modelled[1], _exits(loss, table, request), arms
    else:
        # A custom loss does not say which of its columns is the outcome.
        names = modelled if loss.outcome_fields else loss.own_columns()
        yield from ((c, numbers_in(table, c), arms) for c in names if c not in scope.features)


def _exits(loss: Any, table: Table, request: Request) -> Array:
    """A free hazard learns only from exits before the last horizon, for the cause that is read."""
    spells, curves = loss.spells(table), request.functional.curves
    if not (curves and hasattr(loss, "timeline")):
        return spells.event
    term = curves[0]
    is_read = spells.time <= np.max(term.start) + term.reach.max()
    if term.cause is not None:
        is_read &= loss.cause_of(table) == term.cause + 1
    # A target that reads no time, such as survival at 0, is known without any.
    return spells.event * is_read if term.reach.any() else np.full(table.n_rows, np.nan)


@dataclass(frozen=True)
class _Tally:
    """One arm's outcomes. Where most have one value, the others are its events."""

    arm: Arm
    people: float
    variance: float
    """Of the arm's mean, had it a few more events."""
    usual: float = 0.0
    events: Array | None = None
    spread: float = 0.0
    """The variance of the logarithms of the events' sizes, judged by the larger half."""

    @classmethod
    def of(cls, sample: Sample, arm: Arm, values: Array) -> _Tally:
        """``sample`` has no clusters."""
        known = ~np.isnan(values) * sample.estimating_weight
        values, arm = np.nan_to_num(values), replace(arm, seen=arm.seen & (known > 0))
        people, weight = sample.effective_units(arm.seen), known * arm.seen
        if people < 2:
            return cls(arm, people, np.inf)
        usual = _majority(values[arm.seen], weight[arm.seen])
        if usual is None:
            pooled = people < _FEW_IN_ARM
            return cls(arm, people, _variance(values, known if pooled else weight) / people)
        events, others = arm.seen & (values != usual), (values != usual) & (known > 0)
        if not total(np.count_nonzero(others)):
            return cls(arm, people, 0.0)
        # An arm with few events says little of their sizes, so those are the whole table's.
        sizes, weights = np.abs(values[others] - usual), known[others]
        chance = (weighted_mean(events * 1.0, weight) * people + _UNSEEN_EVENTS) / (
            people + 2 * _UNSEEN_EVENTS
        )
        variance = chance * (
            weighted_mean(sizes**2, weights) - chance * weighted_mean(sizes, weights) ** 2
        )
        above = (np.log(sizes) - _middle(np.log(sizes), weights)).clip(min=0)
        return cls(
            arm, people, variance / people, usual, events, 2 * weighted_mean(above**2, weights)
        )


def _faults(
    sample: Sample, loss: Loss, name: str, values: Array, arms: list[Arm], whole: Arm, adds_up: bool
) -> Iterator[tuple[str, str]]:
    """What a thin arm has, and what is further to say of it."""
    is_flat = sample.cluster is None
    people, kind = (sample, "rows") if is_flat else (replace(sample, cluster=None), "clusters")
    if not total(np.count_nonzero(~np.isnan(values))):
        return
    tallies = each_in_step(lambda arm: _Tally.of(people, arm, values), arms)
    weight = sample.estimating_weight * whole.read
    read, seen = in_step(
        lambda: each_in_step(lambda each: weighted_mean(each.arm.read * 1.0, weight), tallies),
        lambda: each_in_step(lambda each: sample.effective_units(each.arm.seen), tallies),
    )
    parts = np.square(read) * [min(each.variance, 1e300) for each in tallies]
    for at in np.argsort(-parts, kind="stable"):
        tally, units, is_rare = tallies[at], round(seen[at]), read[at] < _NEGLIGIBLE
        share, labels = parts[at] / (parts.sum() or 1.0), tally.arm.labels
        if labels and units < _FEW_IN_ARM and not (is_rare and share < _NEGLIGIBLE):
            yield f"about {units} {kind} with {' and '.join(labels)}", ""
        elif loss.is_distribution or (adds_up and share < _NEGLIGIBLE):
            continue
        elif (q := getattr(loss, "q", None)) is not None:
            if (beyond := tally.people * min(q, 1 - q)) < _FEW_APART:
                which = "".join(f" with {each}" for each in labels)
                yield f"about {beyond:.0f} rows{which} beyond the quantile of {name!r}", ""
        elif tally.events is not None and not (loss.is_spell_model and tally.usual == 1):
            event = "an exit" if loss.is_spell_model else _event_name(name, values, tally.usual)
            yield from _lack_of_events(sample, tally, event, share)


def _lack_of_events(
    sample: Sample, tally: _Tally, event: str, share: float
) -> Iterator[tuple[str, str]]:
    assert tally.events is not None
    count = replace(sample, cluster=None).effective_units(tally.events)
    # A count is skewed only as far as its events are rare.
    plain = _FEW_EVENTS * (1 - count / tally.people)
    # Uneven sizes skew a sum further, unless another arm's skew cancels it. For log-normal sizes
    # with a spread of 1, this asks for 74 events, where a mean's interval covers about 92%.
    needed = plain * np.exp(min(2 * tally.spread * share, 10))
    which = " and ".join([*tally.arm.labels, event])
    if round(count) < round(plain):
        yield f"{f'about {count:.0f}' if count else 'no'} rows with {which}", ""
    elif round(count) < round(needed):
        yield f"about {count:.0f} rows with {which}", ", too few for amounts that are so uneven"
    elif sample.cluster is not None and (units := sample.units_among(tally.events)) < _FEW_APART:
        yield f"{units} clusters with {which}", ""


def _event_name(name: str, values: Array, usual: float) -> str:
    below, above = (total(np.count_nonzero(side)) for side in (values < usual, values > usual))
    return f"{name}{'!=' if below and above else '<' if below else '>'}{usual:g}"


def _medians(values: Array, weight: Array) -> list[float]:
    """That of each worker's rows."""
    own = values
    if len(values):
        own = np.quantile(values, [0.5], weights=weight, method="inverted_cdf")
    return [float(each) for part in gather(own) for each in part]


def _middle(values: Array, weight: Array) -> float:
    return float(np.median(_medians(values, weight)))


def _majority(values: Array, weight: Array) -> float | None:
    """The value of more than half of the rows, if any. It is the median on some worker."""
    candidates = sorted(set(_medians(values, weight)))
    return next((c for c in candidates if weighted_mean((values == c) * 1.0, weight) > 0.5), None)


def _variance(values: Array, weight: Array) -> float:
    return float(weighted_mean((values - weighted_mean(values, weight)) ** 2, weight))


def warn_of_missing_intervals(names: Sequence[str], reasons: Sequence[str], notes: Notes) -> None:
    """``reasons`` is empty for each estimate that has an interval."""
    for reason in dict.fromkeys(filter(None, reasons)):
        rows = [at for at, each in enumerate(reasons) if each == reason]
        others = f" and {len(rows) - 1} more have" if len(rows) > 1 else " has"
        message = (
            f"{names[rows[0]]}{others} no interval, as {reason}. The estimate is only the model's "
            "guess from other rows; wait for more data, or merge the group with another"
        )
        notes.warn(f"no interval: {reason}", OverlapWarning(message), rows)


def warn_of_failures(names: Sequence[str], failures: Sequence[str], notes: Notes) -> None:
    """``failures`` is empty for each estimate that could be made as it was asked for."""
    for at, failure in enumerate(failures):
        if failure:
            message = f"{names[at]} has no interval: {failure}"
            notes.warn("failed target", ModelWarning(message), [at])
