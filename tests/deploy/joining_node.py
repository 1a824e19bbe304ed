"""Stands in for `ray start --block --address`: a real node, made as `ray.cluster_utils` does."""

import os
import signal
import sys

from ray._private.node import Node
from ray._private.parameter import RayParams
from ray.scripts.scripts import start

options = start.make_context("start", sys.argv[2:]).params
passed = ("num_cpus", "min_worker_port", "max_worker_port", "dashboard_agent_listen_port")
parameters = RayParams(
    gcs_address=options["address"],
    node_ip_address="127.0.0.1",
    temp_dir="{RAY_TMPDIR}/{SLURMD_NODENAME}".format_map(os.environ),  # The head has this disk too.
    include_log_monitor=False,
    **{name: options[name] for name in passed},
)
node = Node(parameters, head=False)  # It ends its processes on SIGTERM.
signal.pause()
