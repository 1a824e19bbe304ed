import http.server
import json
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from subsim_ray.external import UMBridge
from subsim_ray.identity.format1 import digest
from subsim_ray.model.errors import InputError, SimulationFailed, SimulatorUnavailable
from tests.waiting import wait_for

PARAMS = {"a": 1.0, "b": 0.5}


def test_parameters_are_cut_into_the_input_vectors(bridge, rng):
    assert UMBridge(bridge.url)({"x": np.array([1, 0.5])}, rng).tolist() == [1, 1.5, 2]
    chosen = UMBridge(f"{bridge.url}/", "line", variables=["b", "a"])
    chosen.preflight(PARAMS | {"sigma": 1.0}, {"sigma"})
    assert chosen(PARAMS | {"sigma": 1.0}, rng).tolist() == [0.5, 1.5, 2.5]
    assert digest(chosen) == digest(UMBridge("http://127.0.0.1:1", "line", variables=["b", "a"]))


def test_preflight(bridge):
    for simulator, params, message in [
        (UMBridge(bridge.url, "other"), PARAMS, "one of those at .*: line"),
        (UMBridge(bridge.url), PARAMS | {"c": 1}, "takes 2 numbers.*`variables`"),
        (UMBridge(bridge.url, variables=["a", "b"]), PARAMS | {"c": 1}, "Unused parameter: c"),
        (UMBridge(bridge.url).expecting((4,)), PARAMS, "gives 3 values, but 4"),
    ]:
        with pytest.raises(InputError, match=message):
            simulator.preflight(params, ())
    with pytest.raises(SimulatorUnavailable, match="404"):
        UMBridge(f"{bridge.url}/elsewhere").preflight(PARAMS, ())


@pytest.mark.parametrize("url", ["localhost:4242", "file:///model", "http://localhost:port", ""])
def test_a_bad_address(url):
    with pytest.raises(InputError, match="not a server's address"):
        UMBridge(url)


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ({"last": "nan"}, "Value 3 of 3 is nan"),
        ({"last": "-inf"}, "Value 3 of 3 is -inf"),
        ({"last": "makes the model raise"}, "status 500"),
        ({"sleep": 600}, "timed out after 2 s"),
    ],
)
def test_what_the_model_does_wrong_is_a_failed_simulation(bridge, rng, config, message):
    with pytest.raises(SimulationFailed, match=message):
        UMBridge(bridge.url, config=config, timeout=2 if "sleep" in config else None)(PARAMS, rng)


def test_a_server_that_dies_in_mid_call_is_waited_for(bridge, rng, pids):
    config = {"note": str(pids.path)}
    with ThreadPoolExecutor(1) as pool:
        output = pool.submit(UMBridge(bridge.url, config=config, seed_name="seed"), PARAMS, rng)
        wait_for(pids.all)
        bridge.stop()
        try:
            with pytest.raises(SimulatorUnavailable, match=r"has been away for 0\.2 s"):
                UMBridge(bridge.url, patience=0.2)(PARAMS, np.random.default_rng())
            with pytest.raises(InputError, match="does not answer"):
                UMBridge(bridge.url).preflight(PARAMS, ())
            UMBridge(bridge.url, on_workers_only=True).preflight(PARAMS, ())
        finally:
            bridge.start()
        assert pids.all()[:1] * 2 == [output.result()[2]] * 2 == pids.all()


def test_only_the_point_that_kills_the_server_fails(tmp_path, monkeypatch):
    """The real server takes a second to start, so this one only drops all that it is doing."""
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    deaths, everyone_in = [], threading.Barrier(3)

    class Fragile(http.server.BaseHTTPRequestHandler):
        def do_GET(self, **answer):
            self.send_response(200)
            self.end_headers()
            about = {"models": ["m"], "inputSizes": [1]}
            self.wfile.write(json.dumps(answer or about).encode())

        def do_POST(self):
            request = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            if "input" not in request:
                return self.do_GET()
            if not (before := len(deaths)):
                everyone_in.wait()
            if request["input"] == [[0]]:
                deaths.append(1)
            time.sleep(0.3)
            return self.do_GET(output=request["input"]) if len(deaths) == before else None

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Fragile) as server:
        threading.Thread(target=server.serve_forever, args=[0.02]).start()
        model = UMBridge(f"http://127.0.0.1:{server.server_port}")
        with ThreadPoolExecutor(3) as pool:
            calls = [pool.submit(model, {"a": a}, np.random.default_rng()) for a in range(3)]
        server.shutdown()
    assert [call.result() for call in calls[1:]] == [1, 2]
    with pytest.raises(SimulationFailed, match="each of the 3 times"):
        calls[0].result()
    assert len(deaths) == 3


def test_a_gateway_without_its_server_is_away(rng):
    class Gateway(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_error(503)

    with http.server.HTTPServer(("127.0.0.1", 0), Gateway) as server:
        threading.Thread(target=server.serve_forever, args=[0.02]).start()
        try:
            with pytest.raises(SimulatorUnavailable, match=r"away.*status 503"):
                UMBridge(f"http://127.0.0.1:{server.server_port}", patience=0.2)(PARAMS, rng)
        finally:
            server.shutdown()
