"""Losses with their derivatives, as arrays, for plain XGBoost and LightGBM or any other learner."""

from objectives.base import Objective
from objectives.beta_geometric import BetaGeometric
from objectives.boosted_model import BoostedModel
from objectives.constraints import interaction_constraints
from objectives.custom import Custom
from objectives.effects import DRIV, DRLearner, LogOddsRatio, LogRelativeRisk, RLearner
from objectives.hazard import Hazard
from objectives.product import Product
from objectives.quantile import Quantile
from objectives.regression import Logistic, Poisson, PseudoOutcome, SquaredError
from objectives.riesz import DensityRatio, Representer, Riesz
from objectives.rows import row_labels

__all__ = [
    "DRIV",
    "BetaGeometric",
    "BoostedModel",
    "Custom",
    "DRLearner",
    "DensityRatio",
    "Hazard",
    "LogOddsRatio",
    "LogRelativeRisk",
    "Logistic",
    "Objective",
    "Poisson",
    "Product",
    "PseudoOutcome",
    "Quantile",
    "RLearner",
    "Representer",
    "Riesz",
    "SquaredError",
    "interaction_constraints",
    "row_labels",
]
