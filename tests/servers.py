"""Real servers on loopback, each in a temporary folder."""

import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import pytest

KEY = "k3yForTheTests0nly"


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def wait_until(condition, timeout_s=240):
    """The timeout only keeps a broken test from hanging."""
    deadline_s = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline_s, f"still waiting for {condition}"
        time.sleep(0.05)
    return value


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def running(command, *, end=signal.SIGTERM, **options):
    with subprocess.Popen([*map(str, command)], **options) as process:
        try:
            yield process
        finally:
            process.send_signal(end)
            try:
                process.wait(60)
            except subprocess.TimeoutExpired:
                process.kill()


@contextmanager
def minflux_server(folder, *options, port=0):
    """The process of `minflux serve`, with its `url`. What it logs goes to `folder`.log."""
    command = [sys.executable, "-m", "minflux_ophyd.app", "serve", "--json", "--catalog", folder]
    command += ["--port", port, *options]
    environment = os.environ | {"TILED_API_KEY": KEY}
    with (
        Path(f"{folder}.log").open("ab") as log,
        running(command, stdout=subprocess.PIPE, stderr=log, env=environment) as process,
    ):
        process.url = json.loads(process.stdout.readline())["url"]
        yield process


@contextmanager
def postgresql():
    """The URI of an empty database."""
    debian = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))
    initdb = debian[-1] if debian else shutil.which("initdb")
    if initdb is None or os.name == "nt":
        pytest.skip("PostgreSQL is not installed (Debian: apt-get install postgresql)")
    pytest.importorskip("asyncpg", reason="the extra `facility` is not installed")
    binaries, port = Path(initdb).resolve().parent, free_port()
    with tempfile.TemporaryDirectory() as folder:
        options = {"cwd": folder, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        if os.getuid() == 0:  # PostgreSQL refuses to run as root
            shutil.chown(folder, "nobody")
            options["user"] = "nobody"
        settings = ["-U", "minflux", "-A", "trust", "-E", "UTF8", "--locale=C", "--no-sync"]
        subprocess.run([binaries / "initdb", "-D", "data", *settings], check=True, **options)
        server = [binaries / "postgres", "-D", "data", "-h", "127.0.0.1", "-p", port, "-k", ""]
        with running(server, end=signal.SIGINT, **options):
            ready = [binaries / "pg_isready", "-q", "-h", "127.0.0.1", "-p", str(port)]
            wait_until(lambda: subprocess.run(ready, check=False).returncode == 0)
            yield f"postgresql://minflux@127.0.0.1:{port}/postgres"


@contextmanager
def redis(folder):
    """The address of an empty Redis."""
    if shutil.which("redis-server") is None:
        pytest.skip("Redis is not installed (Debian: apt-get install redis-server)")
    port = free_port()
    command = ["redis-server", "--bind", "127.0.0.1", "--port", port, "--save", ""]
    with running(command, cwd=folder, stdout=subprocess.DEVNULL):
        wait_until(lambda: is_listening(port))
        yield f"127.0.0.1:{port}"
