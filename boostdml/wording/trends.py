"""The alarm of a difference in differences, which the report and the command line both give."""

PARALLEL = 0.05
"""The p-value below which the trends before treatment count as differing."""
NOT_PARALLEL = (
    "the treated were already moving differently before the treatment, by more than chance would "
    "explain, so every effect here may be that trend"
)
