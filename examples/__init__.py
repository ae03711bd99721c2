"""The experiments of the paper, and short worked cases on real data."""
