"""Tables that show how far an interval can be trusted."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, fields

import numpy as np
import pandas as pd

from boostdml.data.sample import Sample
from boostdml.data.sums import gather, preceding, total
from boostdml.errors import InfluenceWarning
from boostdml.notes import Notes
from objectives.base import Array

_FEW = 5
_DOMINANT_SHARE = 0.4
_ROWS_TO_EXPECT_LESS = 40
"""Among fewer rows or clusters than this, one often holds such a share by chance."""
_FEW_CLUSTERS = 10


@dataclass(frozen=True, repr=False)
class Diagnostics:
    """Each table is empty where it does not apply, and most have a ``repeat`` column.

    Attributes:
        fits: A row for each function that was learned. ``role`` is "nuisance", "model",
            "representer", "propensity" (a representer's first guess) or a sieve's "refit".
            ``held_out_loss`` is beside that of the best constant; a representer's is usually
            negative, and lower is still better. ``penalty`` is the smooth start that was kept:
            "estimated", a multiple of that, "constant", "fixed" if you set it, "supplied" for your
            own nuisance, or "none". ``coefficients`` is the start's effective number, ``rounds``
            those of the trees, and ``hit_limit`` whether they still helped at ``max_rounds``. A
            sieve has ``dimension`` (over all outputs), ``largest_dimension`` and ``hessian``.
        learning_curves: The ``held_out_loss`` of each ``function`` after each ``round``, from 0.
        representers: A row for each plain ``mean`` behind the targets, so two for a ratio, at the
            last of its horizons. ``scale`` is the factor that would minimise the representer's
            held-out loss. ``epsilon``, the targeting step, is near 0 if the plug-in needed little
            correction. ``effective_rows`` is how many rows of equal weight the weights are worth.
        influence: ``top_row`` is the position, from 0, of the row that adds most to each variance,
            ``top_share`` its share, and ``top_5_share`` that of the top five. With clusters these
            are clusters, each named by one of its rows, and with counts single people.
        balance: The treated mean less the control mean, over the root of the arms' mean variance.
            ``after`` weights by the inverse propensities, or by the representer where there are
            none or there are fixed effects. A categorical shows its ten commonest levels, and
            missing values have a row. For a mean that compares no arms, it is the gap from the mean
            that the target asks for, and ``before`` knows only the columns that the target sets.
        clipping: Each nuisance's ``bound``, ``rows_clipped``, and range before clipping.
        survival: ``at_risk``, and the ``fitted`` and ``observed`` (Kaplan-Meier) survival, at up to
            12 times. Under ``BetaGeometric``, ``fitted`` is built from the hazards of those at
            risk, and ``z_score`` is positive where the model expected more events than happened; a
            long run of one sign also shows a misfit. Under ``Hazard`` it is the mean held-out
            curve, which rightly parts from Kaplan-Meier where censoring depends on the features.
        orthogonality: For each nuisance of a custom loss, its ``correlation``, ``z_score`` and
            whether it ``passed``.
    """

    fits: pd.DataFrame
    """Every nuisance, model and representer: held-out loss, penalty and rounds."""
    learning_curves: pd.DataFrame
    """Their held-out loss after each round. ``fit`` is the row of ``fits``."""
    representers: pd.DataFrame
    """The stabilising scale, the targeting step and the effective sample size."""
    influence: pd.DataFrame
    """The share of each variance that is due to the most influential rows or clusters."""
    balance: pd.DataFrame
    """Standardised differences in each feature, before and after weighting by the representer."""
    clipping: pd.DataFrame
    survival: pd.DataFrame
    """Fitted against Kaplan-Meier survival, inside the observed periods."""
    orthogonality: pd.DataFrame
    structures: pd.DataFrame
    """The held-out loss of each structure, where the data chose one."""
    fixed_effects: pd.DataFrame = field(default_factory=pd.DataFrame)
    """The columns that have them, and the share of rows in levels where a treatment varies."""
    copies: pd.DataFrame = field(default_factory=pd.DataFrame)
    """Where rows were copies of each other, the number of rows and of the clusters they formed."""

    @classmethod
    def of(cls, notes: Notes) -> Diagnostics:
        rows = dict(notes.tables)
        rows["learning_curves"] = [
            {"fit": number, "function": fit["function"], "round": done, "held_out_loss": loss}
            for number, fit in enumerate(rows.get("fits", []))
            for done, loss in enumerate(fit["curve"])
        ]
        tables = {each.name: pd.DataFrame(rows.get(each.name, [])) for each in fields(cls)}
        tables["fits"] = tables["fits"].drop(columns="curve", errors="ignore")
        return cls(**tables)

    def tables(self) -> dict[str, pd.DataFrame]:
        """Those that are not empty, by name."""
        every = {each.name: getattr(self, each.name) for each in fields(self)}
        return {name: table for name, table in every.items() if len(table)}

    def __repr__(self) -> str:
        shown = {name: each for name, each in self.tables().items() if name != "learning_curves"}
        return "\n\n".join(
            f"{name}\n{table.to_string(max_rows=30)}" for name, table in shown.items()
        )


def examine_influence(
    names: Sequence[str],
    influence: Array,
    doubt: Array,
    sample: Sample,
    notes: Notes,
    *,
    row_is: str = "row",
    positions: Array | None = None,
) -> None:
    """``doubt`` is the variance that is no row's. A counted row's share is that of one person.

    Rows go by their ``positions`` in the user's table, since a label may be someone's name.
    """
    squares = sample.unit_terms(influence) ** 2
    rows = np.flatnonzero(sample.estimating_weight)
    people = sample.count[rows]
    if sample.cluster is not None:
        rows = rows[np.unique(sample.cluster[rows], return_index=True)[1]]
        people = np.ones(len(rows))
        effective = sample.effective_units(np.ones(sample.n_rows))
        if round(effective) < _FEW_CLUSTERS:
            message = (
                f"the clusters are worth only about {effective:.0f} of equal size, so the interval "
                "may be too narrow; add clusters"
            )
            notes.warn("few clusters", InfluenceWarning(message))

    if positions is None:
        positions = preceding(sample.n_rows) + np.arange(sample.n_rows)
    unit = row_is if sample.cluster is None else "cluster"
    place = "at position" if unit == "row" else "that of the row at position"

    own = []
    for square, variance in zip(squares.T, total(squares.sum(axis=0)) + doubt, strict=True):
        shares = square / people / (variance or np.inf)
        top = np.argpartition(-shares, min(_FEW, len(shares)) - 1)[:_FEW]
        top = top.repeat(people[top].clip(max=_FEW).astype(np.intp))
        own.append([(shares[at], int(positions[rows[at]])) for at in top])
    for number, (name, *parts) in enumerate(zip(names, *gather(own), strict=True)):
        largest = sorted((each for part in parts for each in part), reverse=True)[:_FEW]
        share, row = largest[0]
        notes.record(
            "influence",
            target=name,
            top_row=row,
            top_share=share,
            top_5_share=sum(each[0] for each in largest),
        )
        if share > _DOMINANT_SHARE and sample.n_units >= _ROWS_TO_EXPECT_LESS:
            message = (
                f"one {unit}, {place} {row}, makes {share:.0%} of the variance of {name}, so the "
                "normal interval is doubtful; check its values and its weight for errors"
            )
            notes.warn("influence", InfluenceWarning(message), [number])


def without_position(message: str) -> str:
    """A warning about one dominant row, unit or cluster, without saying which."""
    return re.sub(
        r"\b(one (?:row|unit|cluster)), .*?, (makes \d+% of the variance)", r"\1 \2", message
    )
