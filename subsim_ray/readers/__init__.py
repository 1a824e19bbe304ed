"""Users' data files, read as people save them."""

from subsim_ray.readers.account import Observed
from subsim_ray.readers.observed import read_observed, read_with_notes

__all__ = ["Observed", "read_observed", "read_with_notes"]
