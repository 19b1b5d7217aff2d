"""Measures of a trajectory."""
