"""Reading an instrument file, which says what differs from the simulated instrument."""

import keyword
import re
import tomllib
from collections.abc import Mapping
from importlib.resources import files
from os import PathLike
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field, model_validator

from analysis._settings import Settings
from analysis.formats._text import read_text
from minflux_ophyd.app._parts import parts_of
from minflux_ophyd.devices._config import MicroscopeConfig
from minflux_ophyd.devices._lock import LockConfig
from sim_devices._config import SimulationConfig

InstrumentSource = str | PathLike[str] | Mapping[str, Any] | None
_BUILT_IN = ("simulated", "emulated")
_MOST_BASES = 8
_TAKEN_NAMES = {
    *("RE", "session", "catalog", "microscope", "plans", "analysis", "np", "bp", "bps"),
    *("name", "clock", "devices", "lasers", "flips", "apds", "others", "off_board"),
    *("eod", "mirror", "focus", "stage", "camera", "loop", "lock"),
}


class OphydDeviceConfig(Settings):
    """A device of the lab's own, made as ``factory(*args, name=..., **kwargs)``."""

    factory: str = Field(pattern=r"^[\w.]+[.:]\w+$")
    args: tuple[Any, ...] = ()
    kwargs: dict[str, Any] = Field(default_factory=dict)


class InstrumentConfig(MicroscopeConfig):
    emulated: Literal[False, True, "gateware"] = False
    """The drivers talk to emulators. With "gateware", the FPGA is co-simulated."""
    ophyd: dict[str, OphydDeviceConfig] = Field(default_factory=dict)
    lock: LockConfig
    simulation: SimulationConfig

    @model_validator(mode="after")
    def _check_names(self) -> Self:
        taken = set(_TAKEN_NAMES)
        for group in ("lasers", "flips", "apds", "ophyd"):
            for name in getattr(self, group):
                if not name.isidentifier() or keyword.iskeyword(name):
                    raise ValueError(f"{group}.{name}: use letters, digits and _ in a name")
                if name in taken and (group, name) != ("ophyd", "stage"):
                    raise ValueError(f"{group}.{name}: that name is already in use")
                taken.add(name)
        parts_of(self)
        return self


def load_instrument(source: InstrumentSource = None) -> InstrumentConfig:
    """The instrument that a TOML file, a dict of the same shape, or a built-in name describes."""
    label = "instrument" if source is None or isinstance(source, Mapping) else str(source)
    return InstrumentConfig.checked(_values(source or "simulated", Path(), _MOST_BASES), label)


def _values(source: InstrumentSource, folder: Path, bases_left: int) -> dict[str, Any]:
    """The values of `source`, laid over those of its `base`."""
    if source in _BUILT_IN:
        changes = tomllib.loads((files(__package__) / f"{source}.toml").read_text("utf-8"))
    elif isinstance(source, str | PathLike):
        path = folder / Path(source).expanduser()
        changes, folder = {"name": path.stem} | _read_toml(path), path.parent
    else:
        changes = dict(source or {})
    if source == "simulated":
        tables = {"simulation": SimulationConfig().model_dump(), "lock": LockConfig().model_dump()}
        return _merged(tables, changes)
    base = changes.pop("base", "simulated")
    if not isinstance(base, str) or not bases_left:
        raise ValueError(f"base = {base!r} must name another instrument file, without a circle")
    return _merged(_values(base, folder, bases_left - 1), changes)


def _read_toml(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise FileNotFoundError(
            f"there is no instrument file {path}; the built-in instruments: {', '.join(_BUILT_IN)}"
        )
    try:
        text = read_text(path)
    except ValueError as error:
        raise ValueError(f"cannot read {path}: {error}") from None
    try:
        values = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise ValueError(f"{path} is not valid TOML: {error}{_hint(text, str(error))}") from None
    if not values:
        raise ValueError(f'{path} is empty; for the default instrument, say "simulated"')
    return values


def _hint(text: str, problem: str) -> str:
    """What a word processor, a Windows path or a decimal comma may have done to that line."""
    place = re.search(r"line (\d+)", problem)
    line = text.split("\n")[int(place[1]) - 1] if place else ""
    for pattern, hint in (
        (r"\\", "write a Windows path in single quotes"),
        ("[“”„‘’]", "use straight quotes"),
        ("[\u00a0\u202f\u200b\ufeff]", "the line holds an invisible character; type it again"),
        (r"= *-?\d+,\d", "write numbers with a decimal point"),
    ):
        if re.search(pattern, line):
            return f"; {hint}"
    return ""


def _merged(defaults: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Tables merge key by key, and ``table = false`` removes one."""
    merged = dict(defaults)
    if changes.get("driver", defaults.get("driver")) != defaults.get("driver"):
        merged.pop("settings", None)  # they were those of another driver
    for key, value in changes.items():
        default = merged.get(key)
        if isinstance(default, Mapping) and value is False:
            del merged[key]
        elif isinstance(default, Mapping) and isinstance(value, Mapping):
            merged[key] = _merged(default, value)
        else:
            merged[key] = value
    return merged
