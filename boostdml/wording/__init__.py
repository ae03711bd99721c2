"""Targets and their estimates in plain words."""
