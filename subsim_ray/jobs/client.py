"""Ray's Jobs API, over plain HTTP.

Ray's own client has no time-outs, needs `ray[default]` on this machine, and lets RAY_ADDRESS
override the address that it is given.
"""

import hashlib
import http.client
import json
import os
import re
import urllib.error
import urllib.request
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import urlencode, urlsplit

from subsim_ray.model.errors import InputError, InputWarning, SubsimError

_TIMEOUT = 60.0
_FIRST_TIMEOUT = 10.0
_WHERE_TOKEN = (
    "`ray get-auth-token` prints it on the head node. Put it in RAY_AUTH_TOKEN, in "
    "~/.ray/auth_token, or in a file that RAY_AUTH_TOKEN_PATH names."
)


class ClusterError(SubsimError, RuntimeError):
    """The cluster did not do what it was asked."""


class Unreachable(ClusterError):
    """No answer came, and one may come later."""


class NotFound(ClusterError):
    """The cluster has no such job, package or log."""


def api_url(address: str) -> str:
    """The base URL that `address` stands for. A bare host means Ray's usual port."""
    text = address.strip()
    try:
        parts = urlsplit(text if "://" in text else f"http://{text}")
        port = parts.port
    except ValueError:
        raise InputError("The address is not a URL. Give one such as http://HOST:8265.") from None
    if parts.username is not None or parts.query:
        raise InputError(f"Leave passwords and tokens out of the address. {_WHERE_TOKEN}")
    joins = text in ("auto", "local") or (port in (6379, 10001) and "://" not in text)
    usable = parts.scheme in ("http", "https") and parts.hostname and not re.search("[^!-~]", text)
    if joins or not usable:
        raise InputError(
            f"{text!r} is not an address of Ray's Jobs API, which is that of the dashboard, such "
            "as http://HOST:8265. To join a cluster instead, use `subsim-ray run --address`."
        )
    usual = ":8265" if port is None and "://" not in text else ""
    return f"{parts.scheme}://{parts.netloc}{usual}{parts.path.rstrip('/')}"


def find_token() -> str | None:
    """The token, from where Ray itself looks for it."""
    if os.environ.get("RAY_AUTH_MODE", "").lower() == "disabled":
        return None
    token, named = os.environ.get("RAY_AUTH_TOKEN", ""), os.environ.get("RAY_AUTH_TOKEN_PATH")
    path = Path(named or "~/.ray/auth_token").expanduser()
    if not token.strip() and (named or path.exists()):
        try:
            token = path.read_text(errors="replace")
        except OSError as error:
            raise InputError(f"Cannot read the token in {path}: {error.strerror}.") from None
    if re.search("[^!-~]", token.strip()):  # http.client would refuse it, and show it.
        raise InputError(f"The token holds spaces, line breaks or accents. {_WHERE_TOKEN}")
    return token.strip() or None


class Client:
    """Talks to one cluster. Creating it checks the address and the token."""

    def __init__(self, address: str) -> None:
        self.url = api_url(address)
        self._token = find_token()
        # A tunnel ends on this machine, where no proxy can reach it.
        local = urlsplit(self.url).hostname in ("localhost", "127.0.0.1", "::1")
        self._opener = urllib.request.build_opener(
            urllib.request.ProxyHandler({} if local else None)
        )
        try:
            with self._open("GET", "/api/version", timeout=_FIRST_TIMEOUT) as response:
                version = json.load(response)["ray_version"]
        except (NotFound, json.JSONDecodeError, UnicodeError, KeyError, TypeError):
            raise InputError(
                f"{self.url} answers, but not as Ray's Jobs API. Give the address of the "
                "cluster's dashboard, usually port 8265 of its head node."
            ) from None
        if [int(number) for number in re.findall(r"\d+", version)[:2]] < [2, 52]:
            message = f"The cluster has Ray {version}, and subsim_ray is made for 2.52 or later."
            warnings.warn(message, InputWarning, stacklevel=2)

    def call(self, method: str, path: str, body: Any = None) -> Any:
        """The JSON answer to a request under /api/jobs/."""
        data = None if body is None else json.dumps(body).encode()
        with self._open(method, f"/api/jobs/{path}", data) as response:
            return json.load(response)

    def upload(self, archive: bytes) -> str:
        """The URI of a zip file on the cluster. One that is there already is not sent again."""
        name = f"_ray_pkg_{hashlib.sha256(archive).hexdigest()[:20]}.zip"
        try:
            with self._open("GET", f"/api/packages/gcs/{name}"):
                pass
        except NotFound:
            # One time-out covers the whole upload, so it allows for a line of 50 kB/s.
            patience = _TIMEOUT + len(archive) / 50e3
            with self._open("PUT", f"/api/packages/gcs/{name}", archive, patience):
                pass
        return f"gcs://{name}"

    def log_lines(self, job_id: str, node_id: str, last: int = -1) -> Iterator[bytes]:
        """A job's log or its `last` lines, as a stream: neither end holds it in memory."""
        query = {"node_id": node_id, "submission_id": job_id, "lines": last, "timeout": 86400}
        with self._open("GET", f"/api/v0/logs/file?{urlencode(query)}") as response:
            yield from response

    @contextmanager
    def _open(
        self, method: str, path: str, data: bytes | None = None, timeout: float = _TIMEOUT
    ) -> Iterator[http.client.HTTPResponse]:
        headers = {"Content-Type": "application/json"} if method == "POST" else {}
        request = urllib.request.Request(self.url + path, data, headers, method=method)
        if self._token is not None:
            # The second is for proxies that take the first. No redirection carries either.
            for name in ("Authorization", "X-Ray-Authorization"):
                request.add_unredirected_header(name, f"Bearer {self._token}")
        try:
            with self._opener.open(request, timeout=timeout) as response:
                yield response
        except urllib.error.HTTPError as error:
            with error:
                raise self._refusal(error.code, error.read(100_000)) from None
        except (OSError, http.client.HTTPException) as error:
            cause = getattr(error, "reason", error)
            said = "it does not speak HTTP" if type(cause) is http.client.BadStatusLine else cause
            raise Unreachable(
                f"Cannot reach Ray's Jobs API at {self.url}: {said}. Is the cluster up, with "
                "ray[default] installed? Its dashboard listens on the head node alone, unless "
                "told otherwise: forward the port, as with `ssh -L 8265:127.0.0.1:8265 HEAD`."
            ) from None

    def _refusal(self, code: int, body: bytes) -> SubsimError:
        if code == 403 and self._token is not None:
            return InputError(f"The cluster at {self.url} refuses this token. {_WHERE_TOKEN}")
        if code == 401 and self._token is not None:
            return InputError(
                f"The cluster at {self.url} takes no token, and this machine has one. If its "
                "authentication is meant to be off, set RAY_AUTH_MODE=disabled here too."
            )
        if code in (401, 403):
            return InputError(f"The cluster at {self.url} needs its token. {_WHERE_TOKEN}")
        said = body.decode(errors="replace").strip().rpartition("\n")[2]
        if self._token is not None:
            said = said.replace(self._token, "...")
        kinds = {404: NotFound, 502: Unreachable, 503: Unreachable, 504: Unreachable}
        return kinds.get(code, ClusterError)(f"{self.url} answers {code}: {said[:500]}")
