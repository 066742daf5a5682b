"""The compiled search for the maximum likelihood position. `_mle` explains it and calls it.

The cost of a position is -Σ p̂_i ln p_i, the negative log-likelihood per photon (S36). Everything
is written for three axes; on an unused one all slopes are zero. A symmetric matrix is the tuple
(xx, yy, zz, xy, xz, yz), which keeps it in registers.
"""

import math

import numpy as np
from numba import njit
from numpy.typing import NDArray

from analysis._validate import Floats

Vector = tuple[float, float, float]
Matrix = tuple[float, float, float, float, float, float]
Singles = NDArray[np.float32]

# The derivatives in the Taylor table, in order. In 1D and 2D it holds the first ten.
DERIVATIVES = (
    *("", "x", "y", "xx", "xy", "yy", "xxx", "xxy", "xyy", "yyy"),
    *("z", "xz", "yz", "zz", "xxz", "xyz", "yyz", "xzz", "yzz", "zzz"),
)

_NO_START = 1e6  # the cost of a grid node outside the search
_LEVEL_SLACK = 2e-3  # how far the table of a nearby SBR can misjudge two peaks
_LEAST_BACKGROUND = 1e-12  # keeps ln p finite on a perfect zero

# Sums may be reordered, but NaN and inf keep their meaning.
_FAST = {"contract", "reassoc", "arcp", "nsz"}
_compiled = njit(cache=True, nogil=True, fastmath=_FAST, error_model="numpy")
_inlined = njit(forceinline=True, fastmath=_FAST, error_model="numpy")


@_inlined
def _dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@_inlined
def _scale(f: float, a: Vector) -> Vector:
    return f * a[0], f * a[1], f * a[2]


@_inlined
def _add(a: Vector, f: float, b: Vector) -> Vector:
    return a[0] + f * b[0], a[1] + f * b[1], a[2] + f * b[2]


@_inlined
def _outer(a: Vector) -> Matrix:
    return a[0] * a[0], a[1] * a[1], a[2] * a[2], a[0] * a[1], a[0] * a[2], a[1] * a[2]


@_inlined
def _add_matrix(a: Matrix, f: float, b: Matrix) -> Matrix:
    return (*_add(a[:3], f, b[:3]), *_add(a[3:], f, b[3:]))


@_inlined
def _times(m: Matrix, a: Vector) -> Vector:
    return _dot((m[0], m[3], m[4]), a), _dot((m[3], m[1], m[5]), a), _dot((m[4], m[5], m[2]), a)


@_inlined
def _cubic(c: Floats, at: Vector) -> tuple[float, Vector, Matrix]:
    """Value, gradient and Hessian at an offset from the point whose DERIVATIVES are `c`."""
    x, y, z = at
    dxx, dxy, dyy = c[6] * x + c[7] * y, c[7] * x + c[8] * y, c[8] * x + c[9] * y
    if len(c) == 10:
        gx = c[1] + (c[3] + dxx / 2) * x + (c[4] + dxy / 2) * y
        gy = c[2] + (c[4] + dxy / 2) * x + (c[5] + dyy / 2) * y
        bend = c[3] * x * x + 2 * c[4] * x * y + c[5] * y * y
        value = c[0] + ((gx + 2 * c[1]) * x + (gy + 2 * c[2]) * y + bend / 2) / 3
        return value, (gx, gy, 0.0), (c[3] + dxx, c[5] + dyy, 0.0, c[4] + dxy, 0.0, 0.0)
    slope, curve = (c[1], c[2], c[10]), (c[3], c[5], c[13], c[4], c[11], c[12])
    change = (
        dxx + c[14] * z,
        dyy + c[16] * z,
        _dot((c[17], c[18], c[19]), at),
        dxy + c[15] * z,
        _dot((c[14], c[15], c[17]), at),
        _dot((c[15], c[16], c[18]), at),
    )
    linear, quadratic = _times(curve, at), _times(change, at)
    value = c[0] + _dot(slope, at) + _dot(linear, at) / 2 + _dot(quadratic, at) / 6
    return value, _add(_add(slope, 1.0, linear), 0.5, quadratic), _add_matrix(curve, 1.0, change)


@_inlined
def _evaluate(
    at: Vector, shares: Floats, signal: float, background: Floats, taylor: Floats, radius: float
) -> tuple[float, Vector, Matrix]:
    """The cost, its gradient and its Hessian, with p_i = q_i / total."""
    nx, ny, nz = taylor.shape[:3]
    spacing = 2 * radius / (nx - 1)
    i = min(max(int((at[0] + radius) / spacing + 0.5), 0), nx - 1)
    j = min(max(int((at[1] + radius) / spacing + 0.5), 0), ny - 1)
    m = min(max(int((at[2] + radius) / spacing + 0.5), 0), nz - 1)
    offset = _add(_add(at, radius, (1.0, 1.0, 1.0)), -spacing, (float(i), float(j), float(m)))

    total, total_slope, total_curve = _cubic(taylor[i, j, m, len(shares)], offset)
    cost, via_total = 0.0, 1 / total
    gradient = _scale(via_total, total_slope)
    hessian = _add_matrix((0.0, 0.0, 0.0, 0.0, 0.0, 0.0), -1.0, _outer(gradient))
    for k in range(len(shares)):
        value, slope, curve = _cubic(taylor[i, j, m, k], offset)
        floor = (1 - signal) * background[k]
        q = signal * max(value, 0.0) + floor * total
        log_slope = _scale(1 / q, _add(_scale(signal, slope), floor, total_slope))
        cost -= shares[k] * math.log(q / total)
        gradient = _add(gradient, -shares[k], log_slope)
        hessian = _add_matrix(hessian, shares[k], _outer(log_slope))
        hessian = _add_matrix(hessian, -shares[k] * signal / q, curve)
        via_total -= shares[k] * floor / q
    return cost, gradient, _add_matrix(hessian, via_total, total_curve)


@_inlined
def _damped_step(gradient: Vector, hessian: Matrix, reach: float) -> tuple[Vector, bool]:
    """Newton's step, damped until it leads downhill and is within reach; and if it is undamped."""
    xx, yy, zz, xy, xz, yz = hessian
    least = 1e-9 * (abs(xx) + abs(yy) + abs(zz)) + 1e-30  # for the unused axes
    damping = 0.0
    for _ in range(100):
        a, b, c = xx + damping + least, yy + damping + least, zz + damping + least
        adjugate = (
            *(b * c - yz * yz, a * c - xz * xz, a * b - xy * xy),
            *(xz * yz - xy * c, xy * yz - xz * b, xy * xz - yz * a),
        )
        determinant = a * adjugate[0] + xy * adjugate[3] + xz * adjugate[4]
        step = _scale(-1 / determinant, _times(adjugate, gradient))
        if a > 0 and adjugate[2] > 0 and determinant > 0 and _dot(step, step) <= reach**2:
            return step, damping == 0
        damping = max(2 * damping, math.sqrt(_dot(gradient, gradient)) / (4 * reach), least)
    return (0.0, 0.0, 0.0), True


@_inlined
def _along_rim(at: Vector, gradient: Vector, hessian: Matrix) -> tuple[Vector, Matrix]:
    """The same problem on the rim of the search: its tangent, with the Lagrange term."""
    squared = _dot(at, at)
    pull = -_dot(gradient, at) / squared
    stiff = 1e4 * (abs(hessian[0]) + abs(hessian[1]) + abs(hessian[2]) + pull) / squared
    hessian = _add_matrix(hessian, pull, (1.0, 1.0, 1.0, 0.0, 0.0, 0.0))
    return _add(gradient, pull, at), _add_matrix(hessian, stiff, _outer(at))


@_inlined
def _climb(
    start: Vector, shares: Floats, signal: float, background: Floats, taylor: Floats, radius: float
) -> tuple[float, Vector]:
    """The least cost near `start` and its position, by Newton's method with a trust region."""
    best, trial, reach = start, start, radius / 8
    cost, gradient, hessian = np.inf, (0.0, 0.0, 0.0), (0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    for _ in range(200):
        new = _evaluate(trial, shares, signal, background, taylor, radius)
        if new[0] <= cost + 1e-9:
            best, (cost, gradient, hessian) = trial, new
            if _dot(best, best) > 0.999999 * radius**2 and _dot(gradient, best) < 0:
                gradient, hessian = _along_rim(best, gradient, hessian)
        else:
            moved = _add(trial, -1.0, best)
            reach = min(reach, math.sqrt(_dot(moved, moved))) / 2
            if not reach > 1e-6 * radius:
                break
        step, undamped = _damped_step(gradient, hessian, reach)
        trial = _add(best, 1.0, step)
        if _dot(trial, trial) > radius**2:
            trial = _scale(radius / math.sqrt(_dot(trial, trial)), trial)
        gain = -_dot(gradient, step) / 2
        if undamped and gain < 1e-5 and _dot(step, step) < (radius / 2000) ** 2:
            return cost - gain, trial  # the error left is about the square of this step
    return cost, best


@_compiled
def _fill_table(table: Singles, signal_shares: Floats, signal: float, background: Floats) -> None:
    """-ln p at each node of the coarse grid."""
    for k in range(len(signal_shares)):
        for node in range(signal_shares.shape[1]):
            p = signal * signal_shares[k, node] + (1 - signal) * background[k]
            table[k, node] = -math.log(p) if p > 0 else _NO_START


@_inlined
def _score_grid(costs: Singles, table: Singles, shares: Singles) -> None:
    """The cost of every node. The exposures are padded to fours, which go in one pass."""
    for k in range(0, len(shares), 4):
        a, b, c, d = shares[k], shares[k + 1], shares[k + 2], shares[k + 3]
        first, second, third, fourth = table[k], table[k + 1], table[k + 2], table[k + 3]
        keep = np.float32(k > 0)
        for n in range(len(costs)):
            costs[n] = keep * costs[n] + a * first[n] + b * second[n] + c * third[n] + d * fourth[n]


@_inlined
def _mark_peaks(peaks: NDArray[np.bool_], costs: Singles, strides: tuple[int, int, int]) -> None:
    """Mark the nodes that no neighbour along an axis beats. peaks[0] is node max(strides)."""
    first, (x, y, z) = max(strides), strides
    here, left, right = costs[first:], costs[first - x :], costs[first + x :]
    down, up, back, front = (
        costs[first - y :],
        costs[first + y :],
        costs[first - z :],
        costs[first + z :],
    )
    for n in range(len(peaks)):
        cost = here[n]
        peaks[n] = (cost < left[n]) & (cost <= right[n]) & (cost <= down[n]) & (cost <= up[n])
    if z:
        for n in range(len(peaks)):
            peaks[n] &= (here[n] <= back[n]) & (here[n] <= front[n])


@_inlined
def _hope(costs: Singles, node: int, strides: tuple[int, int, int]) -> float:
    """A generous guess at the least cost between a node and its neighbours."""
    cost = hope = float(costs[node])
    for stride in strides:
        low, high = costs[node - stride], costs[node + stride]
        # A parabola dips by at most an eighth of the larger rise.
        hope -= (max(low * (low < _NO_START / 2), high * (high < _NO_START / 2), cost) - cost) / 2
    return hope


@_compiled
def search(
    counts: Floats,
    sbr: Floats,
    order: NDArray[np.intp],
    level_sbr: Floats,
    background: Floats,
    nodes: Floats,
    signal_shares: Floats,
    strides: tuple[int, int, int],
    taylor: Floats,
    radius: float,
) -> Floats:
    """The best position of each row, (n, 3). `order` sorts the rows by their `level_sbr`."""
    rows, exposures = counts.shape
    first = max(strides)
    # Whole vectors are much faster than a loop's remainder, hence the padding.
    peaks = np.zeros(-(-(len(nodes) - 2 * first) // 64) * 64, np.bool_)
    peak_words = peaks.view(np.uint64)
    costs = np.zeros(-(-(len(peaks) + 2 * first) // 64) * 64, np.float32)
    table = np.full((-(-exposures // 4) * 4, len(costs)), _NO_START, np.float32)
    shares, single_shares = np.zeros(exposures), np.zeros(len(table), np.float32)
    starts = np.zeros(len(peaks) + 1, np.intp)
    positions = np.full((rows, 3), np.nan)
    table_sbr = -1.0

    for row in order:
        photons = 0.0
        for k in range(exposures):
            photons += counts[row, k]
        if not (photons > 0 and sbr[row] > 0):
            continue
        for k in range(exposures):
            shares[k] = counts[row, k] / photons
            single_shares[k] = shares[k]
        if level_sbr[row] != table_sbr:
            table_sbr = level_sbr[row]
            _fill_table(table, signal_shares, table_sbr / (table_sbr + 1), background)
        _score_grid(costs, table, single_shares)
        _mark_peaks(peaks, costs, strides)

        found, lowest = 0, _NO_START / 2
        for word in range(len(peak_words)):
            if peak_words[word]:
                for n in range(8 * word, 8 * word + 8):
                    starts[found] = first + n
                    found += peaks[n]
        for index in range(found):
            lowest = min(lowest, costs[starts[index]])

        signal, least = min(1 - 1 / (sbr[row] + 1), 1 - _LEAST_BACKGROUND), np.inf
        for index in range(found):
            node = starts[index]
            if _hope(costs, node, strides) > lowest + _LEVEL_SLACK * signal:
                continue
            start = nodes[node, 0], nodes[node, 1], nodes[node, 2]
            cost, at = _climb(start, shares, signal, background, taylor, radius)
            if cost < least:
                least = cost
                positions[row, 0], positions[row, 1], positions[row, 2] = at
    return positions
