"""A UM-Bridge model server as a simulator (protocol 1.0)."""

import http.client
import itertools
import json
import logging
import math
import re
import selectors
import socket
import time
from collections.abc import Collection, Mapping, Sequence
from typing import Any
from urllib.parse import urlsplit

import numpy as np

from subsim_ray.external import arguments
from subsim_ray.external.child.keeper import POLL
from subsim_ray.external.child.turns import turn
from subsim_ray.external.output.readers import json_numbers
from subsim_ray.external.output.sources import MAX_ANSWER_BYTES, Counted
from subsim_ray.external.values import Value, Values, draw_seed
from subsim_ray.model.account import Account
from subsim_ray.model.checks import number
from subsim_ray.model.errors import InputError, SimulationFailed, SimulatorUnavailable
from subsim_ray.model.types import Params
from subsim_ray.presentation.code import spelt

# For connecting, and for questions about the model. An evaluation has only the user's limit.
_QUESTION_SECONDS = 60.0
_LONGEST_PAUSE = 15.0
_BUSY = (408, 429, 503, 504)
_BAD_GATEWAY = 502
_FATAL_LOSSES = 3
"""As for a program that is killed: the third time is no accident."""


class _Away(Exception):
    """The server did not answer, for reasons that have nothing to do with the parameters."""


class _Lost(_Away):
    """The server took the request, and went away with it."""


class _Late(_Away):
    """The server took the request, and no answer came in time."""


class UMBridge(Counted):
    """Evaluates a model on a UM-Bridge server.

    Parameters
    ----------
    url
        Such as ``http://localhost:4242``, as the workers reach it.
    model
        The model's name. It may be left out if the server has only one.
    config
        The model's own settings.
    variables
        The parameters to send, in order. By default all, in the prior's order. They are laid
        end to end, and cut into the model's input vectors.
    seed_name
        Add the simulation's seed to `config` under this key.
    timeout
        Seconds after which an evaluation counts as failed, its wait in the server's queue
        included. By default there is no limit.
    patience
        Seconds for which to keep trying a server that is away. After that the run stops, and
        can be resumed. A simulation fails only if the server dies of it three times.
    on_workers_only
        Do not ask the server anything from this machine before the run.

    Notes
    -----
    The output vectors are joined. The ``umbridge`` package is not needed here, and proxy settings
    are ignored. A server is away if the connection fails, or it answers 408, 429, 502, 503 or 504.
    Requests that were lost with a server are repeated one at a time on each machine, so with
    several machines a harmless one may be blamed. The protocol cannot cancel an evaluation: one
    that has timed out still occupies the server.
    """

    def __init__(
        self,
        url: str,
        model: str | None = None,
        *,
        config: Mapping[str, Any] | None = None,
        variables: Sequence[str] | None = None,
        seed_name: str | None = None,
        timeout: float | None = None,
        patience: float = 3600.0,
        on_workers_only: bool = False,
    ) -> None:
        try:
            parts = urlsplit(url)
            usable = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
        except ValueError:
            usable = False
        if not usable or not re.fullmatch(r"[!-?A-~]+", url):
            raise InputError(f"{url!r} is not a server's address, such as http://localhost:4242.")
        try:
            self._config: dict[str, Any] = json.loads(json.dumps(dict(config or {})))
        except (TypeError, ValueError) as error:
            raise InputError(f"`config` must be a table that JSON can hold: {error}.") from None
        self._url = url.rstrip("/")
        self._model = model
        self._variables = None if variables is None else arguments.names(variables, "variables")
        self._seed_name = seed_name
        self._timeout = arguments.timeout(timeout)
        self._patience = patience if patience == math.inf else number("patience", patience, 0)
        self._on_workers_only = on_workers_only
        self._signature: tuple[str, list[int]] | None = None

    def __repr__(self) -> str:
        return f"UMBridge({self._url!r}, {self._model!r})"

    def fingerprint(self) -> Any:
        """What decides the output. The server may move between runs."""
        return {
            "model": self._model,
            "config": self._config,
            "variables": self._variables,
            "seed_name": self._seed_name,
        }

    def account(self) -> Account:
        """For a report."""
        model = f"the model {self._model}" if self._model else "the model"
        config = {"config": spelt(self._config)} if self._config else {}
        return Account({"simulator": f"{model} of the UM-Bridge server {self._url}", **config})

    def preflight(self, params: Params, optional: Collection[str] = ()) -> None:
        """Raise `InputError` unless the server has the model and it takes these parameters."""
        values = Values(params)
        chosen = values.chosen(self._variables)
        values.require_used(chosen, optional, "Add it to `variables`")
        if self._on_workers_only:
            return
        try:
            name, sizes = self._describe()
            n_outputs = sum(self._sizes("Output", name))
        except _Away as away:
            raise InputError(
                f"The UM-Bridge server at {self._url} does not answer ({away}). Start it; or, if "
                "it comes later or only the workers can reach it, set on_workers_only."
            ) from None
        _cut(chosen, sizes)
        if self._shape is not None and n_outputs != math.prod(self._shape):
            raise InputError(
                f"The model {name} gives {n_outputs} values, "
                f"but {math.prod(self._shape)} are needed."
            )

    def __call__(self, params: Params, rng: np.random.Generator) -> Any:
        """The model's output vectors, end to end."""
        values = Values(params, draw_seed(rng))
        first_trouble = math.inf
        pause, losses = POLL, 0
        while True:
            was_up = False
            try:
                # All that are under way are lost with the server, so each suspect is tried alone.
                with turn(self._url, alone=losses > 0):
                    if losses or self._signature is None:
                        self._signature = self._describe()
                    was_up = True
                    return self._evaluate(values, *self._signature)
            except _Away as away:
                if was_up and isinstance(away, _Lost):
                    first_trouble, pause, losses = math.inf, POLL, losses + 1
                if losses == _FATAL_LOSSES:
                    raise SimulationFailed(
                        f"The server at {self._url} went away each of the {losses} times that it "
                        f"was given these parameters ({away})."
                    ) from None
                if math.isinf(first_trouble):
                    first_trouble = time.monotonic()
                    logging.getLogger(__name__).warning(
                        "Waiting for the UM-Bridge server at %s (%s).", self._url, away
                    )
                left = first_trouble + self._patience - time.monotonic()
                if left <= 0:
                    hint = " It may have died of these parameters: have it restart by itself."
                    raise SimulatorUnavailable(
                        f"The UM-Bridge server at {self._url} has been away for {self._patience:g} "
                        f"s ({away}). Bring it back and run again, or raise `patience`."
                        + hint
                        * bool(losses)
                    ) from None
            for _ in range(math.ceil(min(pause, left) / POLL)):
                time.sleep(POLL)
            pause = min(2 * pause, _LONGEST_PAUSE)

    def _evaluate(self, values: Values, name: str, sizes: list[int]) -> Any:
        config = self._config | ({self._seed_name: values.seed} if self._seed_name else {})
        vectors = _cut(values.chosen(self._variables), sizes)
        request = {"name": name, "input": vectors, "config": config}
        try:
            status, text = self._exchange("/Evaluate", request, self._timeout)
        except _Late:
            self._ask("/Info", None, "models")  # A silent server is away; this one is only slow.
            raise SimulationFailed(
                f"The model {name} at {self._url} timed out after {self._timeout:g} s."
            ) from None
        try:
            if status != 200:
                raise ValueError(f"status {status}")
            # The Python server prints NaN and infinity as Python does, which is not JSON.
            text = re.sub(r"\binf\b", "Infinity", re.sub(r"\bnan\b", "NaN", text))
            output = json.loads(text, parse_int=float)["output"]
            return self._assemble([json_numbers(vector) for vector in output])
        except (SimulationFailed, ValueError, LookupError, TypeError, RecursionError) as error:
            raise SimulationFailed(
                f"The model {name} at {self._url} gave no usable output: {error}\n"
                f"Reply: {text[:500]}",
                {"request.json": json.dumps(request).encode(), "reply.txt": text[:65536].encode()},
            ) from None

    def _describe(self) -> tuple[str, list[int]]:
        """The model's name, and the lengths of its input vectors."""
        models = self._ask("/Info", None, "models")
        if self._model not in models and (self._model is not None or len(models) != 1):
            raise InputError(
                f"Set `model` to one of those at {self._url}: {', '.join(map(str, models))}."
            )
        name = self._model or models[0]
        return name, self._sizes("Input", name)

    def _sizes(self, side: str, name: str) -> list[int]:
        request = {"name": name, "config": self._config}
        return [int(size) for size in self._ask(f"/{side}Sizes", request, f"{side.lower()}Sizes")]

    def _ask(self, route: str, request: Any, key: str) -> list[Any]:
        _, text = self._exchange(route, request, _QUESTION_SECONDS)
        try:
            return list(json.loads(text)[key])
        except (ValueError, LookupError, TypeError):
            raise SimulatorUnavailable(
                f"{self._url}{route} does not answer as a UM-Bridge server does: {text[:200]!r}"
            ) from None

    def _exchange(self, route: str, request: Any, timeout: float | None) -> tuple[int, str]:
        """The status and text of a reply. Proxies and redirects are not followed."""
        parts = urlsplit(self._url)
        kind = (
            http.client.HTTPSConnection if parts.scheme == "https" else http.client.HTTPConnection
        )
        connection = kind(parts.netloc, timeout=_QUESTION_SECONDS)
        method, body = ("GET", None) if request is None else ("POST", json.dumps(request).encode())
        trouble = _Away
        try:
            connection.request(
                method, parts.path + route, body, {"Content-Type": "application/json"}
            )
            trouble = _Lost
            reply = _await_reply(connection, timeout)
            data = reply.read(MAX_ANSWER_BYTES)
            if reply.length and len(data) < MAX_ANSWER_BYTES:
                raise _Lost("the reply was cut off")
        except (OSError, http.client.HTTPException) as error:
            raise trouble(str(error) or type(error).__name__) from None
        finally:
            connection.close()
        text = data.decode(errors="replace")
        if reply.status == _BAD_GATEWAY:
            raise _Lost(f"status {reply.status}")
        if reply.status in _BUSY:
            raise _Away(f"status {reply.status}")
        if reply.status not in (200, 500):
            raise SimulatorUnavailable(
                f"{self._url}{route} refused the request with status {reply.status}: {text[:500]}"
            )
        return reply.status, text


def _await_reply(
    connection: http.client.HTTPConnection, timeout: float | None
) -> http.client.HTTPResponse:
    link = connection.sock
    # With no time limit, only probes can tell a long evaluation from a host that has vanished.
    link.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    if hasattr(socket, "TCP_KEEPIDLE"):
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, 60)
    deadline = time.monotonic() + (timeout or math.inf)
    with selectors.PollSelector() as selector:
        selector.register(link, selectors.EVENT_READ)
        while not selector.select(POLL):
            if time.monotonic() > deadline:
                raise _Late(f"no reply in {timeout:g} s")
    # TLS sends records of its own, so the reply may be yet to come.
    link.settimeout(None if math.isinf(deadline) else max(deadline - time.monotonic(), 1.0))
    try:
        return connection.getresponse()
    except TimeoutError:
        if time.monotonic() < deadline:  # It was the probes that went unanswered.
            raise
        raise _Late(f"no reply in {timeout:g} s") from None


def _cut(chosen: Mapping[str, Value], sizes: list[int]) -> list[list[Value]]:
    if texts := [name for name, value in chosen.items() if isinstance(value, str)]:
        raise InputError(
            f"A UM-Bridge model takes only numbers, and {texts[0]} is text. Put it in `config`."
        )
    if len(chosen) != sum(sizes):
        raise InputError(
            f"The model takes {sum(sizes)} numbers (in vectors of {sizes}), but would get "
            f"{len(chosen)}: {', '.join(list(chosen)[:20])}. List those to send in `variables`."
        )
    numbers = iter(chosen.values())
    return [list(itertools.islice(numbers, size)) for size in sizes]
