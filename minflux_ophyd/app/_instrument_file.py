"""Reading an instrument file, which says what differs from the simulated instrument."""

import codecs
import keyword
import tomllib
from collections.abc import Mapping
from importlib.resources import files
from os import PathLike
from pathlib import Path
from typing import Any, Self

from pydantic import Field, model_validator

from analysis._settings import Settings
from minflux_ophyd.devices._config import MicroscopeConfig
from minflux_ophyd.devices._lock import LockConfig
from sim_devices._config import SimulationConfig

InstrumentSource = str | PathLike[str] | Mapping[str, Any] | None
_TAKEN_NAMES = {
    *("RE", "session", "catalog", "microscope", "plans", "analysis", "np", "bp", "bps"),
    *("name", "clock", "devices", "lasers", "flips", "apds", "others"),
    *("eod", "mirror", "focus", "stage", "camera", "loop", "lock"),
}


class OphydDeviceConfig(Settings):
    """A device of the lab's own, made as ``factory(*args, name=..., **kwargs)``."""

    factory: str = Field(pattern=r"^[\w.]+[.:]\w+$")
    args: tuple[Any, ...] = ()
    kwargs: dict[str, Any] = Field(default_factory=dict)


class InstrumentConfig(MicroscopeConfig):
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
                if name in taken:
                    raise ValueError(f"{group}.{name}: that name is already in use")
                taken.add(name)
        return self


def load_instrument(source: InstrumentSource = None) -> InstrumentConfig:
    """The instrument that a TOML file, or a dict of the same shape, describes."""
    defaults = tomllib.loads((files(__package__) / "simulated.toml").read_text(encoding="utf-8"))
    defaults["simulation"] = SimulationConfig().model_dump()
    defaults["lock"] = LockConfig().model_dump()
    if source is None or isinstance(source, Mapping):
        return InstrumentConfig.checked(_merged(defaults, source or {}), "instrument")
    path = Path(source).expanduser()
    defaults["name"] = path.stem
    return InstrumentConfig.checked(_merged(defaults, _read_toml(path)), str(path))


def _read_toml(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise FileNotFoundError(f"there is no instrument file {path}")
    data = path.read_bytes()
    is_utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return tomllib.loads(data.decode("utf-16" if is_utf16 else "utf-8-sig"))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(f"{path}, line {line}: this is not UTF-8; save it as UTF-8") from None
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"{path} is not valid TOML: {error}") from None


def _merged(defaults: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Tables merge key by key, and ``table = false`` removes one."""
    merged = dict(defaults)
    for key, value in changes.items():
        default = defaults.get(key)
        if isinstance(default, Mapping) and value is False:
            del merged[key]
        elif isinstance(default, Mapping) and isinstance(value, Mapping):
            merged[key] = _merged(default, value)
        else:
            merged[key] = value
    return merged
