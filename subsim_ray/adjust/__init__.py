"""Regression adjustment and smoothing, which follow a run and simulate nothing."""
