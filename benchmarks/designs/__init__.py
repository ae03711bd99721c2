"""Simulated populations whose targets are known."""
