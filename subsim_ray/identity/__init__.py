"""Telling whether the user's code has changed since a run began.

The rule: everything that the code can reach at the start of a run counts, and what a run was seen
to change counts as it was before. `fingerprint.py` is the way in, and `walk.py` does the reaching.
"""
