"""The wiring of instrument, RunEngine and catalog, for scripts, the shell and the command line."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from minflux_ophyd.app._session import Session, open_session

__all__ = ["Session", "open_session"]


def __getattr__(name: str) -> Any:
    # The command line lives in this package too, and must not wait for bluesky to print its help.
    if name in __all__:
        from minflux_ophyd.app import _session

        return getattr(_session, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
