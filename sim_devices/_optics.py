"""The twin's beams and pinholes."""

import math
from typing import Any

import numpy as np
from numba import njit
from numpy.typing import NDArray
from scipy.special import chndtr

from minflux_ophyd.devices._config import GATE_LINES, MicroscopeConfig
from sim_devices._config import SimulationConfig
from sim_devices._sample import Dye

FOUR_LN2 = 4 * math.log(2)
DETECTION_SIGMA_NM = 100.0
RAYLEIGH_NM = 400.0
_PINHOLE_STEP_NM = 10.0

GAUSSIAN, DOUGHNUT, WIDEFIELD = range(3)

# One for each gate line.
BEAM = np.dtype(
    [
        ("shape", "i8"),
        ("crest_per_mw", "f8"),  # 1/µm²
        ("to_fwhm", "f8", (2, 2)),  # takes an offset to units of the elliptical beam's size
        ("coma", "f8", 2),
        ("zero", "f8"),
        ("excites", "f8"),  # 1 if the sample's dye absorbs it
        ("activates", "f8"),
        ("power_mw", "f8"),  # 0 while the laser does not emit
        ("held_open", "f8"),  # 1 while the host holds its gate open
    ]
)


def beam_table(config: MicroscopeConfig, errors: SimulationConfig, dye: Dye) -> NDArray[np.void]:
    """The true beams of an instrument."""
    table = np.zeros(GATE_LINES, BEAM)
    angle = np.radians(errors.ellipse_deg)
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    squeeze = turn.T @ np.diag([1 / (1 + errors.ellipticity), 1 + errors.ellipticity]) @ turn
    for laser in config.lasers.values():
        for shape, nominal in laser.beams.items():
            beam = table[nominal.line]
            fwhm_nm = nominal.fwhm_nm * (1 + errors.size_error)
            area_um2 = np.pi * (fwhm_nm / 1000) ** 2 / FOUR_LN2
            beam["shape"] = {"gaussian": GAUSSIAN, "widefield": WIDEFIELD}.get(shape, DOUGHNUT)
            beam["crest_per_mw"] = 1 / (area_um2 * (np.e if shape == "doughnut" else 1))
            beam["to_fwhm"] = squeeze / fwhm_nm
            beam["coma"], beam["zero"] = errors.coma, errors.zero
            beam["excites"] = abs(laser.wavelength_nm - dye.wavelength_nm) <= 30
            beam["activates"] = laser.wavelength_nm < 420
    return table


@njit(inline="always")
def intensity(beam: Any, x_nm: float, y_nm: float, z_nm: float) -> float:
    """The intensity at an offset from a beam's centre, as a share of its crest."""
    u = beam.to_fwhm[0, 0] * x_nm + beam.to_fwhm[0, 1] * y_nm
    v = beam.to_fwhm[1, 0] * x_nm + beam.to_fwhm[1, 1] * y_nm
    narrowing = 1.0 if beam.shape == WIDEFIELD else 1 / (1 + (z_nm / RAYLEIGH_NM) ** 2)
    spread = FOUR_LN2 * (u * u + v * v) * narrowing
    if spread > 25:
        return 0.0
    envelope = narrowing * math.exp(-spread)
    if beam.shape != DOUGHNUT:
        return envelope
    lopsided = max(1 + beam.coma[0] * u + beam.coma[1] * v, 0.0)
    return envelope * (math.e * spread * lopsided + beam.zero)


def pinhole_table(diameter_nm: float) -> NDArray[np.float64]:
    """The share of a Gaussian image that passes a pinhole, against its distance from the middle."""
    distance_nm = np.arange(0, diameter_nm / 2 + 6 * DETECTION_SIGMA_NM, _PINHOLE_STEP_NM)
    radius = diameter_nm / 2 / DETECTION_SIGMA_NM
    return chndtr(radius**2, 2, (distance_nm / DETECTION_SIGMA_NM) ** 2)


@njit(inline="always")
def through_pinhole(table: NDArray[np.float64], x_nm: float, y_nm: float) -> float:
    place = math.sqrt(x_nm * x_nm + y_nm * y_nm) / _PINHOLE_STEP_NM
    index = int(place)
    if index + 1 >= len(table):
        return 0.0
    return table[index] + (place - index) * (table[index + 1] - table[index])
