"""Difference in differences, for a long panel with staggered adoption."""
