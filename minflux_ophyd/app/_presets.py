"""What `minflux run` assumes: a sample for each plan, and the paper's settings for each sample."""

from typing import Any

DEFAULT_SAMPLES = {
    "origami_imaging": "origami-6nm",
    "psf_scan": "bead",
    "scanner_calibration": "bead",
    "precision_grid": "single-molecule",
    "tracking": "ecoli",
    "iterative_imaging": "nuclear-pore",
}

PLAN_ARGUMENTS: dict[tuple[str, str], dict[str, Any]] = {
    ("origami_imaging", "origami-11nm"): {"diameter_nm": 70.0, "power_mw": 0.3, "photons": 500},
    ("iterative_imaging", "nuclear-pore"): {"sequence": "imaging-3d", "rings": True},
}
