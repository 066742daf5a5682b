"""From a widefield image to the places that a plan visits."""

import numpy as np
from numpy.typing import NDArray

from analysis._spots import find_spots
from minflux_ophyd.devices import Microscope

_SPOT_SIGMA_NM = 110.0


def spot_positions_nm(microscope: Microscope, image: NDArray[np.uint16]) -> NDArray[np.float64]:
    """The spots that the mirror can reach, brightest first."""
    pixel_nm = microscope.camera.config.pixel_nm
    found = find_spots(image, sigma_px=_SPOT_SIGMA_NM / pixel_nm)
    middle_px = (np.array(image.shape[::-1]) - 1) / 2
    places_nm = (found[["column_px", "row_px"]].to_numpy() - middle_px) * pixel_nm
    return places_nm[(np.abs(places_nm) <= microscope.mirror.deflection.reach_nm).all(axis=1)]
