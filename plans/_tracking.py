"""Find single molecules and follow them (sections 6.4.1 and 6.4.2 of the paper)."""

from typing import Annotated, Any

import bluesky.preprocessors as bpp
import numpy as np
from bluesky.utils import MsgGenerator
from pydantic import Field

from analysis._diffusion import FEWEST_POINTS
from analysis._feedback_gain import feedback_gain
from analysis._lms import TRACKING_BETA, lms_weights_nm
from analysis._model import ExposureModel
from analysis._patterns import Pattern
from analysis._settings import Count, NonNegative, Positive
from minflux_ophyd.devices import Microscope
from minflux_ophyd.devices._limits import require_within
from minflux_ophyd.loop import (
    Activation,
    Darkness,
    Estimator,
    LoopProgram,
    Raster,
    Step,
    exposures_of,
)
from plans._arguments import checked_plan
from plans._stubs import check_setup, fly_program, point_at, set_powers

_ACTIVATION_BEAM = "405-gaussian"
_DEFAULT_TRACKS = 50
_SEARCH_PITCH_NM = 127.0
_LOCATE_SEPARATION_NM = 300.0
_LOCATE_PHOTONS = 60
_LOCATE_CYCLES = 15  # outlasts nearly every blink
_CENTRING_CYCLES = 100
_CENTRING_GAIN = 0.05
_ALWAYS_DARK_HZ = 5e7  # no APD counts this fast
# In units of the expected count rate. At 72 kHz they are 30 kHz and the paper's 150 kHz.
_LOST_BELOW, _CROWDED_ABOVE = 30 / 72, 150 / 72


@checked_plan
def tracking(
    microscope: Microscope,
    *,
    tracks: Count | None = None,
    duration_s: Positive | None = None,
    diameter_nm: Annotated[Positive, Field(le=300)] = 130.0,
    power_mw: Positive = 0.075,
    count_rate_hz: Positive = 72e3,
    gain: Annotated[NonNegative, Field(le=2)] | None = None,
    expected_d_um2_s: Positive | None = None,
    beta: Annotated[tuple[float, ...], Field(min_length=1, max_length=4)] = TRACKING_BETA,
    reaction_photons: Count = 6,
    lost_below_hz: Positive | None = None,
    lost_after_s: Positive = 0.05,
    max_track_s: Positive | None = None,
    min_localizations: Count = 100,
    centre_nm: tuple[float, float] = (0.0, 0.0),
    search_nm: Positive = 1900.0,
    search_mw: Positive = 0.02,
    search_photons: Count = 15,
    search_timeout_s: Positive = 12.0,
    activation_mw: NonNegative = 0.0004,
    activation_after_s: NonNegative = 0.025,
    activation_period_s: Positive = 0.025,
    activation_pulse_s: Positive = 1e-3,
    activation_timeout_s: Positive = 10.0,
    wavelength_nm: Count = 560,
    cycle_s: Positive = 125e-6,
    gate_delay_s: NonNegative = 7.4e-6,
    gate_s: Positive = 23.2e-6,
    crossover_s: NonNegative = 10e-3,
    detector: str = "apd2",
    md: dict[str, Any] | None = None,
) -> MsgGenerator[str]:
    """Search for a molecule, locate it, follow it until it is lost, and search again.

    Parameters
    ----------
    tracks, duration_s
        End after this many tracks or this much time, whichever is first. With neither, 50 tracks.
    diameter_nm, power_mw, count_rate_hz
        The pattern's diameter L, the doughnut's power, and the count rate that you expect from a
        tracked molecule at that power, background included.
    gain, expected_d_um2_s
        The feedback gain, or the D for which to choose it. With neither it is the paper's 1. With
        a gain of 0 the pattern is centred on each molecule and then stands still.
    beta, reaction_photons
        The coefficients of the live mLMS, and the fewest photons in a cycle that move the pattern.
    lost_below_hz, lost_after_s
        A track ends when the count rate has been this low for this long, which also measures the
        background. The default rate is 0.42 of `count_rate_hz`.
    max_track_s
        Let go of a molecule after this time.
    min_localizations
        What counts as a track: this many cycles that reach `reaction_photons`.
    centre_nm, search_nm, search_mw, search_photons
        The middle and the width of the searched square, the power of the Gaussian beam, and the
        counts in a pixel of 50 µs that start a localization.
    search_timeout_s
        The run ends when a search has found nothing for this long.
    activation_mw, activation_period_s, activation_pulse_s
        The 405 nm pulses, at the middle of the square.
    activation_after_s, activation_timeout_s
        Pulses start this long into a search, so that a molecule that is already on is found
        first, and stop this long into it.
    cycle_s, gate_delay_s, gate_s
        The timing of the tracking cycle.
    crossover_s
        The time constant with which the mirror takes over from the deflectors.
    """
    if gain is not None and expected_d_um2_s is not None:
        raise ValueError("tracking: give gain or expected_d_um2_s, which chooses it, not both")
    if tracks is None and duration_s is None:
        tracks = _DEFAULT_TRACKS
    doughnut, gaussian = f"{wavelength_nm}-doughnut", f"{wavelength_nm}-gaussian"
    model = ExposureModel(microscope.beam_model(doughnut), Pattern.triangle(diameter_nm))
    if expected_d_um2_s is not None:
        gain = feedback_gain(
            model, d_um2_s=expected_d_um2_s, count_rate_hz=count_rate_hz, cycle_s=cycle_s, beta=beta
        )
    laser_mw = max(power_mw, search_mw)  # one laser makes both beams

    search = Step(
        name="search",
        exposures=exposures_of(gaussian, [[0, 0]], power=search_mw / laser_mw),
        cycle_s=50e-6,
        gate_delay_s=7.4e-6,
        gate_s=40.6e-6,
        crossover_s=crossover_s,
        raster=Raster(
            pixels=(max(round(search_nm / _SEARCH_PITCH_NM), 1),) * 2,
            pitch_nm=(_SEARCH_PITCH_NM,) * 2,
        ),
        cycle_limit=1,
        min_photons=search_photons,
        darkness=Darkness(below_hz=_ALWAYS_DARK_HZ, fail_after_s=search_timeout_s),
        activation=Activation(
            beam=_ACTIVATION_BEAM,
            after_s=activation_after_s,
            until_s=activation_timeout_s,
            period_s=activation_period_s,
            pulse_s=activation_pulse_s,
        ),
        starts_trace=True,
        on_success="locate",
    )
    estimator = {
        "weights_nm": lms_weights_nm(model).tolist(),
        "beta": beta,
        "min_photons": reaction_photons,
    }
    doughnut_cycle: Any = {
        "exposures": exposures_of(doughnut, model.pattern.offsets_nm, power=power_mw / laser_mw),
        "cycle_s": cycle_s,
        "gate_delay_s": gate_delay_s,
        "gate_s": gate_s,
        "crossover_s": crossover_s,
        "cycle_limit": 1,
    }
    track = Step(
        name="track",
        estimator=Estimator(gain=1.0 if gain is None else gain, **estimator),
        darkness=Darkness(
            below_hz=lost_below_hz or _LOST_BELOW * count_rate_hz,
            filter_s=8 * cycle_s,
            fail_after_s=lost_after_s,
        ),
        repeats=max(round(max_track_s / cycle_s), 1) if max_track_s else None,
        localizes=True,
        on_success="track",
        on_failure="search",
        on_limit="search",
        **doughnut_cycle,
    )
    following = [track]
    if gain == 0:
        centre = Step(
            name="centre",
            estimator=Estimator(gain=_CENTRING_GAIN, **estimator),
            repeats=_CENTRING_CYCLES,
            on_success="centre",
            on_limit="track",
            **doughnut_cycle,
        )
        following.insert(0, centre)
    locate = _locate(microscope, gaussian, search_mw / laser_mw / 2, crossover_s, following[0].name)
    program = LoopProgram(
        steps=(search, locate, *following),
        detector=detector,
        # Even a molecule that never bleaches, or a speck that is found again and again, must end.
        duration_s=duration_s or (tracks or 1) * (search_timeout_s + (max_track_s or 60)),
        trace_limit=tracks,
        min_localizations=min_localizations,
    )
    powers_mw = {doughnut: laser_mw, _ACTIVATION_BEAM: activation_mw}
    check_setup(microscope, program, powers_mw)
    reach_nm = microscope.mirror.deflection.reach_nm
    for name, value_nm in zip("xy", centre_nm, strict=True):
        require_within(f"centre_nm, {name}", value_nm, -reach_nm, reach_nm, "nm")
    parameters = {
        "min_localizations": max(min_localizations, FEWEST_POINTS),
        "closed_loop": gain != 0,
        "exposure_s": cycle_s,
        "crowded_hz": _CROWDED_ABOVE * count_rate_hz,
    }

    @bpp.run_decorator(
        md={"analysis": {"name": "tracking", "parameters": parameters}, **(md or {})}
    )
    def search_and_track() -> MsgGenerator:
        yield from point_at(microscope, *centre_nm)
        yield from set_powers(microscope, powers_mw)
        yield from fly_program(microscope, program)

    return (yield from search_and_track())


def _locate(microscope: Microscope, beam: str, power: float, crossover_s: float, then: str) -> Step:
    """Two pairs of Gaussian exposures; on each axis, x = fwhm² / (8 ln2 L) · ln(n₊ / n₋) (S39)."""
    directions = np.array([[-1, 0], [1, 0], [0, -1], [0, 1]])
    shape: Any = microscope.beam_model(beam)
    scale_nm = shape.fwhm_nm**2 / (8 * np.log(2) * _LOCATE_SEPARATION_NM)
    return Step(
        name="locate",
        exposures=exposures_of(beam, directions * _LOCATE_SEPARATION_NM / 2, power=power),
        cycle_s=194e-6,
        gate_delay_s=10e-6,
        gate_s=38e-6,
        crossover_s=crossover_s,
        photon_limit=_LOCATE_PHOTONS,
        min_photons=_LOCATE_PHOTONS,
        cycle_limit=_LOCATE_CYCLES,
        estimator=Estimator(kind="log", weights_nm=(directions * scale_nm).tolist()),
        on_success=then,
        on_failure="search",
    )
