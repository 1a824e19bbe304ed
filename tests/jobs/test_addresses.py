"""Wrong addresses, tokens and options, none of which needs a cluster to be found out."""

import contextlib
import http.server
import socket
import threading

import pytest
from scipy import stats

import subsim_ray as ss
from subsim_ray.cli.commands import run, submit
from subsim_ray.cli.running import typed_words
from subsim_ray.jobs import entry
from subsim_ray.jobs.client import api_url
from subsim_ray.model.errors import SimulatorUnavailable

PROBLEM = ss.Problem({"x": stats.norm()}, lambda params, rng: params["x"], 0.5)


@pytest.fixture
def dead():
    """An address of ours at which nothing listens."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{held.getsockname()[1]}"


@contextlib.contextmanager
def web_server(redirect=None):
    """Yields its URL, and the headers of the requests that it gets."""
    seen = []

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            seen.append(str(self.headers))
            self.send_response(302 if redirect else 200)
            self.send_header("Location", str(redirect))
            self.end_headers()
            self.wfile.write(b"<html>")

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}", seen
        finally:
            server.shutdown()


@pytest.mark.parametrize(
    ("address", "url"),
    [
        ("head", "http://head:8265"),
        (" head:9000/ ", "http://head:9000"),
        ("https://gate/ray/", "https://gate/ray"),
        ("http://[::1]:8265/#/jobs", "http://[::1]:8265"),
    ],
)
def test_addresses_as_people_write_them(address, url):
    assert api_url(address) == url


@pytest.mark.parametrize(
    "address",
    ["auto", "head:6379", "ray://head:10001", "head:x", "", "a b", "http://me:secret@head"],
)
def test_other_addresses_are_refused(address):
    with pytest.raises(ss.InputError) as caught:
        api_url(address)
    assert "secret" not in str(caught.value)


def test_a_dead_jobs_api(cli, dead):
    assert "Cannot reach" in cli("job", "list", "--address", dead, code=1).stderr
    assert "Say which cluster" in cli("job", "list", code=2).stderr


def test_another_server_is_named_and_a_redirection_carries_no_token(cli, monkeypatch):
    monkeypatch.setenv("RAY_AUTH_TOKEN", "secret")
    with web_server() as (second, seen_second), web_server(second) as (first, seen_first):
        assert "not as Ray's Jobs API" in cli("job", "list", "--address", first, code=2).stderr
    assert "secret" in seen_first[0]
    assert "secret" not in seen_second[0]


def test_a_damaged_token_is_not_shown(cli, dead, monkeypatch):
    monkeypatch.setenv("RAY_AUTH_TOKEN", "secret\nmore")
    refusal = cli("job", "list", "--address", dead, code=2).stderr
    assert "line breaks" in refusal
    assert "secret" not in refusal


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--name", "../up"], "cannot name a run"),
        (["--env", "RAY_AUTH_TOKEN=secret"], "Its nodes have the token"),
        (["--env", "NOT_SET_ANYWHERE"], "not set here"),
    ],
)
def test_wrong_options(cli, write, options, message):
    write({"study.toml": "observed = 1"})
    assert message in cli("submit", "--dry-run", *options, code=2).stderr


@pytest.mark.parametrize("scheme", ["", "ray://"])
def test_a_dead_cluster_is_not_waited_for(dead, scheme, monkeypatch):
    monkeypatch.setenv("RAY_ADDRESS", scheme + dead)
    with pytest.raises(SimulatorUnavailable, match=r"No Ray cluster answers .*from RAY_ADDRESS"):
        ss.sample(PROBLEM)


@pytest.mark.parametrize("address", ["head", "head:port", "ray://head"])
def test_an_address_needs_its_port(address):
    with pytest.raises(ss.InputError, match="not a Ray address"):
        ss.sample(PROBLEM, address=address)


def test_where_the_head_keeps_runs(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.delenv("SUBSIM_RAY_RUNS", raising=False)
    assert entry.run_folder("beam") == tmp_path / "subsim-runs/beam"
    monkeypatch.setenv("SUBSIM_RAY_RUNS", "/runs")
    folders = [str(entry.run_folder(stated)) for stated in ("beam", "/disk/beam", "~/beam")]
    assert folders == ["/runs/beam", "/disk/beam", f"{tmp_path}/beam"]


@pytest.mark.parametrize(
    "words",
    [
        [],
        ["--no-refine", "-q", "--seed", "0", "--tolerance", "-1e-3", "--max-time", "90min"],
        ["--refine", "--strict", "--allow-changed-simulator", "--on-failure", "reject"],
    ],
)
def test_the_options_of_run_reach_it_unchanged(words):
    with submit.command.make_context("submit", list(words)):
        sent = typed_words(submit._RUN_OPTIONS)
    direct, relayed = (run.command.make_context("run", list(w)).params for w in (words, sent))
    assert relayed == direct


def test_a_head_that_lacks_a_dependency_says_how_to_get_it(monkeypatch, capsys):
    monkeypatch.setattr(entry, "_NEEDED", ["numpy", "not_installed"])
    with pytest.raises(SystemExit, match="5"):
        entry.main("run", "beam")
    assert capsys.readouterr().err.endswith("submit with: --pip not_installed\n")
