"""Running a benchmark's own case under the last release, in a process of its own."""

import functools
import io
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

RELEASE = "415a822"
ROOT = Path(__file__).parents[2]


@functools.cache
def _checkout() -> tempfile.TemporaryDirectory:
    folder = tempfile.TemporaryDirectory()
    archive = subprocess.run(["git", "archive", RELEASE, "torchddp"], cwd=ROOT, check=True, capture_output=True).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder.name, filter="data")
    return folder


def printed(script: str, *arguments: str, limit: float | None = None) -> str:
    """What `script ARGUMENTS` prints under the release."""
    command, environment = [sys.executable, script, *arguments], os.environ | {"PYTHONPATH": _checkout().name}
    return subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE, text=True, timeout=limit).stdout


def seconds(script: str, *arguments: str, limit: float) -> str:
    """What `script --seconds ARGUMENTS` prints under the release, or that it took more than `limit` seconds."""
    try:
        return f"{float(printed(script, '--seconds', *arguments, limit=limit + 5)):.3g} s"
    except subprocess.TimeoutExpired:
        return f"over {limit:g} s"


def figure(text: str) -> float:
    """The number in what `seconds` returns."""
    return float(text.split()[-2])
