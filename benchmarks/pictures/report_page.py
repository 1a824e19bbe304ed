"""Open reports in headless Chromium, at a desktop's width and a phone's, and print them.

    python -m benchmarks.pictures.report_page runs/demo/report.html

It writes a PDF and screenshots, with all unfolded, to benchmarks/out or --out. It fails if a page
makes a request, writes to the console, holds a script or a broken picture, or is wider than the
screen. Chromium must be on the PATH.
"""

import argparse
import asyncio
import base64
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import aiohttp

from benchmarks.paths import OUT

WIDTHS = (1200, 390)
FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--remote-debugging-port=0",
]
MEASURE = """({
    width: document.documentElement.scrollWidth,
    height: document.documentElement.scrollHeight,
    broken: [...document.images].filter(image => !image.naturalWidth).length,
    scripts: document.scripts.length,
})"""
UNFOLD = """(async () => {
    document.querySelectorAll("details").forEach(part => part.open = true);
    await Promise.allSettled([...document.images].map(image => image.decode()));
})()"""
CONSOLE = ("Log.entryAdded", "Runtime.consoleAPICalled", "Runtime.exceptionThrown")


class Tab:
    """A browser tab, driven through the DevTools protocol."""

    def __init__(self, socket: aiohttp.ClientWebSocketResponse, out: Path) -> None:
        self.socket, self.out = socket, out
        self.events: list[dict[str, Any]] = []

    async def call(self, method: str, **params: Any) -> Any:
        await self.socket.send_json({"id": 1, "method": method, "params": params})
        while "id" not in (message := await self.socket.receive_json()):
            self.events.append(message)
        return message["result"]

    def seen(self, *methods: str) -> list[dict[str, Any]]:
        return [event["params"] for event in self.events if event["method"] in methods]

    async def faults(self, page: Path, width: int) -> list[str]:
        screen = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": width < 500}
        await self.call("Emulation.setDeviceMetricsOverride", **screen)
        self.events.clear()
        await self.call("Page.navigate", url=page.as_uri())
        while not self.seen("Page.loadEventFired"):
            self.events.append(await self.socket.receive_json())
        if width == WIDTHS[0]:  # As a reader would, with nothing unfolded.
            printed = await self.call("Page.printToPDF", paperWidth=8.27, paperHeight=11.69)
            (self.out / f"{page.stem}.pdf").write_bytes(base64.b64decode(printed["data"]))
        await self.call("Runtime.evaluate", expression=UNFOLD, awaitPromise=True)
        answer = await self.call("Runtime.evaluate", expression=MEASURE, returnByValue=True)
        found = answer["result"]["value"]
        clip = {"x": 0, "y": 0, "width": width, "height": found["height"], "scale": 1}
        shot = await self.call("Page.captureScreenshot", captureBeyondViewport=True, clip=clip)
        (self.out / f"{page.stem}-{width}.png").write_bytes(base64.b64decode(shot["data"]))
        asked = [event["request"]["url"] for event in self.seen("Network.requestWillBeSent")]
        return [
            *(f"asks for {url}" for url in asked[1:] if not url.startswith("data:")),
            *(f"console: {event}" for event in self.seen(*CONSOLE)),
            *(f"{found[what]} {what}" for what in ("broken", "scripts") if found[what]),
            *([f"is {found['width']} wide"] if found["width"] > width else []),
        ]


async def check(
    pages: list[Path], out: Path, profile: Path, browser: subprocess.Popen[bytes]
) -> bool:
    note = profile / "DevToolsActivePort"
    while not (note.exists() and note.read_text()):
        if browser.poll() is not None:
            sys.exit("Chromium did not start.")
        await asyncio.sleep(0.1)
    passed = True
    async with aiohttp.ClientSession() as session:
        opened = await session.put(f"http://127.0.0.1:{note.read_text().split()[0]}/json/new")
        address = (await opened.json())["webSocketDebuggerUrl"]
        tab = Tab(await session.ws_connect(address, max_msg_size=0), out)
        for domain in ("Page", "Network", "Log", "Runtime"):
            await tab.call(f"{domain}.enable")
        for page in pages:
            for width in WIDTHS:
                faults = await tab.faults(page.absolute(), width)
                print(f"{page} at {width} px: {'; '.join(faults) or 'clean'}")
                passed &= not faults
    return passed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="+", type=Path)
    parser.add_argument("--out", type=Path, default=OUT)
    given = parser.parse_args()
    program = shutil.which("chromium") or sys.exit("Install Chromium, and put it on the PATH.")
    given.out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
        # As root, Chromium does not start with its sandbox.
        flags = [*FLAGS, f"--user-data-dir={profile}", *["--no-sandbox"] * (os.geteuid() == 0)]
        with subprocess.Popen([program, *flags, "about:blank"], stderr=subprocess.DEVNULL) as run:
            try:
                passed = asyncio.run(check(given.pages, given.out, Path(profile), run))
            finally:
                run.terminate()
    sys.exit(not passed)


if __name__ == "__main__":
    main()
