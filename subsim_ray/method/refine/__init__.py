"""Refinement: levels find the region, and importance sampling or longer chains fill it."""
