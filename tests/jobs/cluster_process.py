"""A Ray cluster on loopback, which takes one order a line: add or kill a node, or serve clients.

It runs under a Python that has no subsim_ray, as the nodes then do.
"""

import contextlib
import json
import os
import socket
import sys
import time

sys.path.append(sys.argv[1])  # For this process alone.

from ray.cluster_utils import Cluster

from subsim_ray.engine.ray.embedded import quiet_ray

SETTINGS = {
    # A killed node refuses these checks at once. By default it is listed for 15 s more, during
    # which the next run waits for it to answer.
    "health_check_initial_delay_ms": 0,
    "health_check_period_ms": 200,
    # No test reads these, and every process pays for them.
    "enable_metrics_collection": False,
    "task_events_report_interval_ms": 0,
}


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def add_node(cluster, name, **options):
    os.environ["NODE_NAME"] = name  # The node's workers and their programs inherit it.
    folder = os.path.join(os.environ["RAY_TMPDIR"], "ray" if name == "head" else name)  # noqa: PTH118
    # Not port 0, for which Ray 2.52 announces one port and listens on another.
    return cluster.add_node(temp_dir=folder, dashboard_agent_listen_port=free_port(), **options)


def add_patiently(cluster, name, resources):
    """Ray gives a node a fixed time to start, which a busy machine can miss."""
    for _ in range(2):
        with contextlib.suppress(Exception):
            return add_node(cluster, name, resources=resources)
    return add_node(cluster, name, resources=resources)


def start_client_server(head):
    """Returns its address once it listens. Ray does not notice if it dies, as of a taken port."""
    for _ in range(3):
        head._ray_params.ray_client_server_port = port = free_port()
        head.start_ray_client_server()
        (server,) = head.all_processes["ray_client_server"]
        while server.process.poll() is None:
            with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port)):
                return f"ray://127.0.0.1:{port}"
            time.sleep(0.1)
        del head.all_processes["ray_client_server"]
    raise RuntimeError(f"Ray's client server did not start: see {head.get_logs_dir_path()}.")


def serve(answers):
    cluster, nodes = Cluster(), {}
    try:
        head = add_node(
            cluster,
            "head",
            include_dashboard=True,
            dashboard_port=free_port(),
            no_monitor=True,
            include_log_monitor=False,
            _system_config=SETTINGS,
        )
        addresses = [cluster.address, f"http://{head.webui_url}"]
        print(json.dumps(addresses), file=answers, flush=True)
        for line in sys.stdin:
            action, name, resources = json.loads(line)
            answer = None
            if action == "client":
                answer = start_client_server(head)
            elif action == "add":
                nodes[name] = add_patiently(cluster, name, resources)
            else:
                cluster.remove_node(nodes.pop(name), allow_graceful=False)
            print(json.dumps(answer), file=answers, flush=True)
    finally:
        cluster.shutdown()


with os.fdopen(os.dup(1), "w") as answers, quiet_ray(dashboard=True):
    os.dup2(2, 1)
    serve(answers)
