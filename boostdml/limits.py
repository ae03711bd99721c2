"""Sizes past which a fit is refused at once, instead of running out of time or memory."""

from boostdml.errors import DataError

FEATURES = 2_000
"""The smooth start holds matrices of features by features, so memory grows as their square."""
LEVELS = 10_000
HORIZONS = 1_000
GROUPS = 200
ARMS = 50
OUTPUTS = 32
CAUSES = 12
PERIODS = 1_000_000
FOLDS = 100
REPEATS = 200
PEOPLE = 10**15

TARGETS = 500
TERMS = 2_000
"""The targets that a fit's arithmetic, groups and effects are made of, counted at each use."""
NESTING = 120
"""Python stops following nested targets at a depth not far past this."""
CHAINED_BY = 8
CHAINED_GROUPS = 600
"""Each group with rows needs a fit of its own."""
ESTIMATES = 5_000
"""Their covariance grows as their square."""
FITS = 200_000
"""Estimates, or a panel's adjusted cells, times folds times repeats."""
CELLS = 8_000
"""A panel's cohorts times its periods. Their covariance too grows as their square."""
UNIT_CELLS = 10**9
"""Each unit of a panel has an influence on each cell."""

LINE = 2_000_000
"""The characters in one line of a text file."""
UNPACKED = 2**32
"""The bytes that a compressed file may unpack to."""
EXPANSION = 200
"""And how many times its own size. A table seldom shrinks 50 times, a run of one byte 1,000."""
ALWAYS_UNPACKED = 2**28
"""So many bytes are allowed whatever the file's own size."""


def require_few_fits(n_estimates: int, n_splits: int, estimates: str) -> None:
    """``n_splits`` is the folds times the repeats. Each factor may be within its own limit."""
    what = f"{estimates} times n_folds times n_repeats"
    require_within(n_estimates * n_splits, FITS, what, "use fewer folds or repeats")


def require_within(size: float, limit: int, what: str, fix: str) -> None:
    if size > limit:
        raise DataError(f"{what}: {size:,.0f} is past the limit of {limit:,}; {fix}")
