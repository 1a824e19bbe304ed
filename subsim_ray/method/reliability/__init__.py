"""Failure probabilities beyond the plain levels: systems, emulation, and use after calibration."""
