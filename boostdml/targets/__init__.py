"""What to estimate. Targets combine: ``target.by(column)``, ``a - b``, ``a / b`` and so on."""

from boostdml.targets.contrasts import Contrasts, Ratio
from boostdml.targets.curves import Curve
from boostdml.targets.custom import Custom
from boostdml.targets.effects import AverageDerivative, Effect, Policy, Shift
from boostdml.targets.means import Mean, Projection
from boostdml.targets.quantiles import Quantile
from boostdml.targets.survival import Incidence, LifetimeValue, RestrictedMean, Survival

__all__ = [
    "AverageDerivative",
    "Contrasts",
    "Curve",
    "Custom",
    "Effect",
    "Incidence",
    "LifetimeValue",
    "Mean",
    "Policy",
    "Projection",
    "Quantile",
    "Ratio",
    "RestrictedMean",
    "Shift",
    "Survival",
]
