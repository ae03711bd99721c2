"""The errors and warnings that users meet."""

from objectives.messages import Brief


class DataError(Brief, ValueError):
    """The table cannot support what was asked. The message says where, and what to do."""


class TooFewRows(DataError):
    """One target's group or arm is too small. Any other targets can still be answered."""


class NotFinite(DataError):
    """One target has no finite value for some rows. Any other targets can still be predicted."""


class InferenceWarning(Brief, UserWarning):
    """The interval may not hold. Each such warning is also kept in ``result_.warnings``."""


class OverlapWarning(InferenceWarning):
    """The target reads the model where the data say little or nothing."""


class InfluenceWarning(InferenceWarning):
    """So few rows or clusters carry the variance that the normal interval is doubtful."""


class ConvergenceWarning(InferenceWarning):
    """A search was still improving at its limit, or ran along a flat direction."""


class ModelWarning(InferenceWarning):
    """The model does not fit, or a condition of its loss or target is not met."""


def how_to_install(extra: str) -> str:
    """boostdml is not on PyPI, where its bare name would find nothing, or another's package."""
    return (
        f"run pip install '.[{extra}]' in your clone of boostdml, or "
        f"pip install 'boostdml[{extra}] @ git+URL' with the URL of its repository"
    )
