"""What the model θ minimises."""

from boostdml.losses.beta_geometric import BetaGeometric
from boostdml.losses.custom import Custom, Nuisance
from boostdml.losses.distribution import Distribution
from boostdml.losses.effects import DRIV, DRLearner, LogOddsRatio, LogRelativeRisk, RLearner
from boostdml.losses.hazard import Hazard
from boostdml.losses.product import Product
from boostdml.losses.ratios import DensityRatio, Representer
from boostdml.losses.regression import Logistic, Poisson, PseudoOutcome, Quantile, SquaredError

__all__ = [
    "DRIV",
    "BetaGeometric",
    "Custom",
    "DRLearner",
    "DensityRatio",
    "Distribution",
    "Hazard",
    "LogOddsRatio",
    "LogRelativeRisk",
    "Logistic",
    "Nuisance",
    "Poisson",
    "Product",
    "PseudoOutcome",
    "Quantile",
    "RLearner",
    "Representer",
    "SquaredError",
]
