"""Tuning parameters by gradient."""
