"""Tracks with a known truth, written from the paper alone: nothing here uses the project."""

from types import SimpleNamespace

import numba
import numpy as np

CYCLE_S = 125e-6
DIAMETER_NM = 130.0
FWHM_NM = 450.0


def blinking(rng, cycles, on_s=2.2e-3, off_s=0.6e-3):
    """Whether a two-state emitter is on in each cycle."""
    spells = 2 * int(cycles * CYCLE_S / (on_s + off_s)) + 40
    ends_s = np.cumsum(rng.exponential([on_s, off_s], (spells, 2)))
    return np.searchsorted(ends_s, np.arange(cycles) * CYCLE_S) % 2 == 0


def noisy_walk(rng, t_s, d_um2_s, sigma_nm, axes=2):
    """Free diffusion seen at the given times, with independent errors."""
    steps_nm = np.sqrt(2e6 * d_um2_s * np.diff(t_s, prepend=t_s[0]))[:, None]
    shape = (len(t_s), axes)
    return np.cumsum(steps_nm * rng.normal(size=shape), axis=0) + rng.normal(0, sigma_nm, shape)


def closed_loop(
    rng, d_um2_s, cycles=1200, *, signal=6.0, background=2.1, gain=1.0, on_s=2.2e-3, off_s=0.6e-3
):
    """Section 5.2: a doughnut triangle that follows a blinking emitter with the live mLMS.

    `signal` is the mean count per cycle of an emitter at the centre. The track ends early if the
    emitter gets more than 250 nm away.
    """
    counts, centre_nm, truth_nm, on = _follow(
        rng, d_um2_s, cycles, signal, background, gain, on_s, off_s
    )
    return SimpleNamespace(
        t_s=np.arange(len(counts)) * CYCLE_S,
        counts=counts,
        centre_nm=centre_nm,
        truth_nm=truth_nm,
        on_share=on,
    )


@numba.njit(cache=True)
def _follow(rng, d_um2_s, cycles, signal, background, gain, on_s, off_s):
    beams_nm = np.zeros((4, 2))
    for k in range(1, 4):
        angle = 2 * np.pi * k / 3
        beams_nm[k] = np.array([np.cos(angle), np.sin(angle)]) * DIAMETER_NM / 2
    width = 4 * np.log(2) / FWHM_NM**2
    ring = width * DIAMETER_NM**2 / 4
    scale = signal / (3 * ring * np.exp(-ring))
    tick_s = CYCLE_S / 12
    step_nm = np.sqrt(2e6 * d_um2_s * tick_s)

    counts = np.zeros((cycles, 4), np.int64)
    centres_nm, truth_nm, on_share = np.zeros((cycles, 2)), np.zeros((cycles, 2)), np.zeros(cycles)
    x = y = 0.0
    cx, cy = rng.normal(0, 20), rng.normal(0, 20)
    on = True
    for i in range(cycles):
        if np.hypot(x - cx, y - cy) > 250:
            return counts[:i], centres_nm[:i], truth_nm[:i], on_share[:i]
        centres_nm[i, 0], centres_nm[i, 1] = cx, cy
        for k in range(4):
            mean = background / 4
            for _ in range(3):
                x += rng.normal(0, step_nm)
                y += rng.normal(0, step_nm)
                if off_s > 0 and rng.random() < tick_s / (on_s if on else off_s):
                    on = not on
                u = width * ((x - cx - beams_nm[k, 0]) ** 2 + (y - cy - beams_nm[k, 1]) ** 2)
                mean += on * scale * u * np.exp(-u) / 3
                truth_nm[i, 0] += x / 12
                truth_nm[i, 1] += y / 12
                on_share[i] += on / 12
            counts[i, k] = rng.poisson(mean)
        total = counts[i].sum()
        if total >= 6:
            factor = gain * (1.27 + 3.8 * counts[i, 0] / total) / (1 - ring) / total
            for k in range(1, 4):
                cx -= factor * counts[i, k] * beams_nm[k, 0]
                cy -= factor * counts[i, k] * beams_nm[k, 1]
    return counts, centres_nm, truth_nm, on_share
