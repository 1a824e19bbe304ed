"""A UM-Bridge server, from the real package, that listens on loopback: bridge_server.py PORT"""

import functools
import sys
import time
from pathlib import Path

import umbridge
from aiohttp import web


class Line(umbridge.Model):
    """a + b t at three times; `config` can make it misbehave."""

    def get_input_sizes(self, config):
        return [1, 1]

    def get_output_sizes(self, config):
        return [2, 1]

    def supports_evaluate(self):
        return True

    def __call__(self, parameters, config):
        (a,), (b,) = parameters
        if "note" in config:
            with Path(config["note"]).open("a") as file:
                print(config["seed"], file=file)
            if len(Path(config["note"]).read_text().split()) == 1:
                time.sleep(600)  # The first call lasts until the server is killed.
        time.sleep(config.get("sleep", 0))
        last = float(config.get("last", config.get("seed", a + 2 * b)))
        return [[a, a + b], [last]]


if __name__ == "__main__":
    # The package names no host, and so would listen on every interface.
    web.run_app = functools.partial(web.run_app, host="127.0.0.1", print=None)
    umbridge.serve_models([Line("line")], port=int(sys.argv[1]), max_workers=4)
