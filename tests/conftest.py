import os

import pytest
from hypothesis import settings

import subsim_ray as ss

# The tests choose their own Ray, never one that the environment points to.
os.environ.pop("RAY_ADDRESS", None)
# Adjusting takes seconds for each command and report. Its own tests turn it on.
os.environ["SUBSIM_RAY_ADJUST"] = "0"

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="module")
def ray_cluster():
    """One embedded Ray with four slots, for all the tests of a module that ask for it."""
    with ss.local_ray(4):
        yield
