"""The only types that a saved file can hold, under names that never change.

A loss or target that its package exports is listed under its public name. Any other dataclass takes
one line in ``_LISTED``. Fields are saved by name: see ``migrations`` before changing one.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from boostdml import errors, losses, targets
from boostdml.data.features import Encoder, Feature
from boostdml.data.fingerprint import Fingerprint
from boostdml.data.ranges import FeatureRange, Tail
from boostdml.data.spells import SpellColumns
from boostdml.estimators.autodml import AutoDML
from boostdml.estimators.autosieve import AutoSieve
from boostdml.estimators.fitted import Predictor
from boostdml.estimators.rows.effects import RowEffect
from boostdml.estimators.rows.levels import LevelVariance
from boostdml.inference.diagnostics import Diagnostics
from boostdml.inference.result import Result
from boostdml.inference.skew import Skew
from boostdml.learners.function import Ensemble, LevelEffects
from boostdml.learners.linear import basis, terms
from boostdml.learners.trees.boosting import Forest
from boostdml.learners.trees.config import LightGBM, XGBoost
from boostdml.losses.hazard import TimedHazard
from boostdml.panels.estimator import DifferenceInDifferences, PanelFacts
from boostdml.saving.absent import AbsentLearner
from boostdml.targets.base import Arithmetic, By
from boostdml.targets.curves import Along
from boostdml.uplift.rule import Condition, Rule
from objectives.renewals import Cycle
from objectives.timeline import Timeline

_LISTED: dict[str, type] = {
    "AutoDML": AutoDML,
    "AutoSieve": AutoSieve,
    "DifferenceInDifferences": DifferenceInDifferences,
    "LightGBM": LightGBM,
    "XGBoost": XGBoost,
    "absent_learner": AbsentLearner,
    "along": Along,
    "arithmetic": Arithmetic,
    "basis": basis.Basis,
    "by": By,
    "condition": Condition,
    "curve": basis.Curve,
    "cycle": Cycle,
    "diagnostics": Diagnostics,
    "encoder": Encoder,
    "feature": Feature,
    "feature_range": FeatureRange,
    "fingerprint": Fingerprint,
    "fitted": Predictor,
    "forest": Forest,
    "function": Ensemble,
    "index": terms.Index,
    "level_effects": LevelEffects,
    "level_variance": LevelVariance,
    "levels": basis.Levels,
    "panel_facts": PanelFacts,
    "result": Result,
    "row_effect": RowEffect,
    "rule": Rule,
    "single": terms.Single,
    "skew": Skew,
    "smooth_model": terms.SmoothModel,
    "spell_columns": SpellColumns,
    "step": terms.Step,
    "tail": Tail,
    "term": terms.Term,
    "timed_hazard": TimedHazard,
    "timeline": Timeline,
}

LEFT_OUT: dict[type, dict[str, Any]] = {
    Result: {"rows": None},
    # Only fitting needs them, and on a small table they all but list a column's values.
    basis.Curve: {"cuts": np.empty(0)},
}
"""Fields that come from the training rows, and what is saved in their place."""


def _classes(module: Any, prefix: str = "") -> dict[str, type]:
    exported = {name: getattr(module, name) for name in getattr(module, "__all__", vars(module))}
    return {prefix + name: each for name, each in exported.items() if isinstance(each, type)}


TYPES = _LISTED | _classes(errors) | _classes(losses, "losses.") | _classes(targets, "targets.")
NAMES = {each: name for name, each in TYPES.items()}
