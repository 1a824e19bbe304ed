"""A script that clears up after an embedded Ray, whose agents outlive a killed client.

It reads the name of Ray's temporary folder, and waits for another line or the end of the pipe.
Then it ends the agents that were started for that folder, which is unique, and removes it.
"""

import contextlib
import os
import shutil
import signal
import sys
import time
from pathlib import Path


def end_agents(folder: bytes) -> None:
    for path in Path("/proc").glob("[0-9]*/cmdline"):
        with contextlib.suppress(OSError):
            if b"--temp-dir=" + folder in path.read_bytes().split(b"\0"):
                os.kill(int(path.parent.name), signal.SIGKILL)


def main() -> None:
    folder = sys.stdin.buffer.readline().removesuffix(b"\n")
    if not folder:
        return
    if not sys.stdin.buffer.readline():
        time.sleep(1)  # Ray's own processes are dying, and may yet write their logs.
    end_agents(folder)
    shutil.rmtree(os.fsdecode(folder), ignore_errors=True)


if __name__ == "__main__":
    main()
