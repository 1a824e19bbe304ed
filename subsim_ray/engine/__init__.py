"""Runs a method's jobs, in this process or on Ray."""
