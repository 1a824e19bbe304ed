"""Bayesian inference for expensive simulators: ABC by Subset Simulation, on Ray."""
