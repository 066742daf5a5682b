"""The `minflux` command."""

import importlib
import io
import sys

from minflux_ophyd.app._commands import app

# Each adds its commands to `app`, in the order in which the help lists them.
for _module in (
    *("demo", "measure", "check", "runs", "analyze", "report", "files"),
    *("beams", "rehearse", "reproduce", "catalog", "gateware"),
):
    importlib.import_module(f"minflux_ophyd.app._commands.{_module}")


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a pipe on Windows has no σ
    app(prog_name="minflux")
