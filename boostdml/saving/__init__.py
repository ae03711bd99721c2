"""A fitted model as one versioned file, with no pickle and no training rows."""

from boostdml.saving.model_file import load, save

__all__ = ["load", "save"]
