"""Showing findings: plots, the page and exports."""
