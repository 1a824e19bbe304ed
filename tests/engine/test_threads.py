import os
import subprocess
import sys

PRODUCTS = """
import numpy as np
from scipy import linalg
from subsim_ray.engine.threads import _controls, one_thread

x = np.random.default_rng(0).standard_normal((20_000, 150))
before = [count() for count, _ in _controls()]
with one_thread():
    assert [count() for count, _ in _controls()] == [1, 1]
    print((x[:, 0] @ x[:, 1]).hex(), linalg.cholesky(x.T @ x).sum().hex())
assert [count() for count, _ in _controls()] == before
"""


def test_the_number_of_threads_changes_no_digit_and_is_put_back():
    def digits(threads):
        env = os.environ | {"OPENBLAS_NUM_THREADS": threads}
        return subprocess.check_output([sys.executable, "-c", PRODUCTS], env=env)

    assert digits("2") == digits("1")
