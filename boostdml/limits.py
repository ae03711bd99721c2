"""Sizes past which a fit is refused at once, instead of running out of time or memory."""

from boostdml.errors import DataError

LEVELS = 10_000
HORIZONS = 1_000
GROUPS = 200
OUTPUTS = 32
CAUSES = 12
PERIODS = 1_000_000
FOLDS = 100
PEOPLE = 10**15


def require_within(size: float, limit: int, what: str, fix: str) -> None:
    if size > limit:
        raise DataError(f"{what}: {size:,.0f} is past the limit of {limit:,}; {fix}")
