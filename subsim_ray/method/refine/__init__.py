"""Refinement: levels find the region, and importance sampling or longer chains fill it.

The constants here change a run's efficiency, and not what it converges to. Those that name no other
source were set by judgement, and tried together on benchmarks/efficiency.py and refinement.py.
"""
