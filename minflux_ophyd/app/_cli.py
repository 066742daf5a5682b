"""The `minflux` command."""

import importlib
import pkgutil

from minflux_ophyd.app import _commands
from minflux_ophyd.app._commands import app

for _module in pkgutil.iter_modules(_commands.__path__):
    importlib.import_module(f"{_commands.__name__}.{_module.name}")


def main() -> None:
    app(prog_name="minflux")
