"""What an instrument file says about each part."""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from analysis._beams import Beam, Doughnut, Gaussian
from analysis._settings import Count, Positive, Settings

Shape = Literal["doughnut", "gaussian", "widefield"]
GATE_LINES = 16


class PartConfig(Settings):
    driver: Literal["twin"] = "twin"


class ScannerConfig(PartConfig):
    nm_per_volt: tuple[tuple[float, ...], ...]
    """The matrix that takes output voltages to the beam's position in the sample."""
    limit_v: Annotated[float, Field(gt=0, le=10)]

    def check_axes(self, name: str, axes: int) -> None:
        if [len(row) for row in self.nm_per_volt] != [axes] * axes:
            raise ValueError(f"{name}.nm_per_volt = {self.nm_per_volt} must be {axes} x {axes}")
        if np.linalg.cond(self.nm_per_volt) > 1e3:
            raise ValueError(f"{name}.nm_per_volt = {self.nm_per_volt} cannot be inverted")


class DeflectorsConfig(Settings):
    fast: ScannerConfig
    slow: ScannerConfig


class StageConfig(PartConfig):
    limit_nm: tuple[Positive, Positive, Positive]
    """The travel to either side of the middle, in x, y and z."""


class BeamConfig(Settings):
    line: Annotated[int, Field(ge=0, lt=GATE_LINES, strict=True)]
    """The loop's digital output that opens this beam."""
    fwhm_nm: Positive
    zero: Annotated[float, Field(ge=0, lt=1)] = 0.0

    def model(self, shape: Shape) -> Beam:
        """The beam that analysis assumes until a PSF scan has measured it."""
        return Doughnut(self.fwhm_nm, self.zero) if shape == "doughnut" else Gaussian(self.fwhm_nm)


class LaserConfig(PartConfig):
    wavelength_nm: Count
    max_power_mw: Positive
    beams: Annotated[dict[Shape, BeamConfig], Field(min_length=1)]

    def beam_name(self, shape: str) -> str:
        return f"{self.wavelength_nm}-{shape}"


class FlipConfig(PartConfig):
    positions: tuple[str, str]

    @model_validator(mode="after")
    def _differ(self) -> Self:
        if self.positions[0] == self.positions[1]:
            raise ValueError(f"positions = {self.positions} must be two different names")
        return self


class ApdConfig(PartConfig):
    input: Annotated[int, Field(ge=0, le=3, strict=True)]
    """The loop's counter input."""
    pinhole_nm: Positive
    """The pinhole's diameter, projected into the sample."""
    flips: dict[str, str] = Field(default_factory=dict)
    """The position of each flip mirror that sends the light here."""


class CameraConfig(PartConfig):
    pixel_nm: Positive
    pixels: tuple[Count, Count]
    """Columns and rows. The middle of the image is on the optical axis."""
    flips: dict[str, str] = Field(default_factory=dict)


class MicroscopeConfig(Settings):
    name: str
    eod: DeflectorsConfig
    mirror: ScannerConfig
    focus: ScannerConfig
    stage: StageConfig
    lasers: dict[str, LaserConfig]
    flips: dict[str, FlipConfig]
    apds: dict[str, ApdConfig]
    camera: CameraConfig
    loop: PartConfig

    @model_validator(mode="after")
    def _check_parts(self) -> Self:
        self.eod.fast.check_axes("eod.fast", 2)
        self.eod.slow.check_axes("eod.slow", 2)
        self.mirror.check_axes("mirror", 2)
        self.focus.check_axes("focus", 1)
        lasers = self.lasers.values()
        _all_differ("the lasers' wavelength_nm", [laser.wavelength_nm for laser in lasers])
        _all_differ("the beams' line", [b.line for laser in lasers for b in laser.beams.values()])
        _all_differ("the APDs' input", [apd.input for apd in self.apds.values()])
        for name, path in self.light_paths().items():
            for flip, position in path.items():
                if flip not in self.flips or position not in self.flips[flip].positions:
                    allowed = {name: list(flip.positions) for name, flip in self.flips.items()}
                    raise ValueError(f"{name}.flips.{flip} = {position!r}; allowed: {allowed}")
        return self

    def light_paths(self) -> dict[str, dict[str, str]]:
        """For each detector, the flip mirror positions that send the light to it."""
        return {"camera": self.camera.flips} | {name: apd.flips for name, apd in self.apds.items()}


def _all_differ(what: str, values: list[int]) -> None:
    if len(set(values)) < len(values):
        raise ValueError(f"{what} values must all differ, but are {values}")
