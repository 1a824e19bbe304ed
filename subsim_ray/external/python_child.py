"""The child process in which a Python simulator with a time limit runs."""

import os
import random
import traceback
from multiprocessing.connection import Connection
from typing import Any

import cloudpickle
import numpy as np

from subsim_ray.shipping import pools_served, unpack

LINK_FD = 3


def _describe(error: BaseException) -> tuple[bytes | None, str]:
    """The error, if it can be pickled, and its traceback."""
    trace = "".join(traceback.format_exception(error))
    try:
        return cloudpickle.dumps(error), trace
    except Exception:
        return None, trace


def _serve(link: Connection) -> None:
    """Build the simulator, then answer calls. Each answer is (went well, content)."""
    simulator = None
    while True:
        request = link.recv_bytes()
        try:
            result: Any = None
            if simulator is None:
                simulator = unpack(request).build()
            else:
                params, rng, numpy_state, python_state = cloudpickle.loads(request)
                np.random.set_state(numpy_state)
                random.setstate(python_state)
                result = simulator(params, rng), rng.bit_generator.state
            answer = cloudpickle.dumps((True, result))
        except (Exception, SystemExit) as error:
            answer = cloudpickle.dumps((False, _describe(error)))
        link.send_bytes(answer)


def main() -> None:
    """Serve the worker at the other end of the link, until it goes."""
    os.set_inheritable(LINK_FD, False)
    try:
        with pools_served():
            _serve(Connection(LINK_FD))
    except (EOFError, ConnectionError):
        return
