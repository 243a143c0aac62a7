"""Local voltage rules and the steps at which they are stable.

The gradient rules (L. Zhang, 2019) rest on the linear model e = X q + e0, in which q is reactive power in kvar and
e = (v^2 - v_ref^2) / 2 is close to the voltage error in pu. Where X is symmetric they solve

    minimise  q'X q / 2 + e0'q + sum(c |q| + d q^2 / 2)   subject to  |q| <= q_max,

whose smooth part has the gradient e, which each inverter measures for itself. On an unbalanced feeder X is not
symmetric, and they settle where every inverter meets its own optimality condition.
"""

from dataclasses import dataclass

import numba
import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats

LONGEST_RESTART = 200
NEGLIGIBLE = 1e-4  # the share of the largest sensitivity below which a direction is taken to move no voltage

# The default settings of IEEE 1547-2018, category B, as rows of (voltage in pu, share of the rating).
VOLT_VAR_CURVE = [(0.92, 0.44), (0.98, 0.0), (1.02, 0.0), (1.08, -0.44)]
VOLT_WATT_CURVE = [(1.06, 1.0), (1.10, 0.0)]
VOLT_VAR_RESPONSE = 5.0
VOLT_WATT_RESPONSE = 10.0


@numba.njit(cache=True)
def gradient_step(
    v_pu: Floats, q_kvar: Floats, q_max_kvar: Floats, settings: Floats, restart: int, memory: Floats, command: Floats
) -> None:
    """One iteration of the proximal-gradient rule, written into `command`.

    The rows of `settings` are the step, v_ref, c and d. With y = q - step e, the new command is y, pushed on by the
    momentum (k - 1) / (k + 2), shrunk by the costs and clipped. The count k starts anew every `restart` iterations,
    so `restart = 1` is the plain rule. The rows of `memory` are the last y and k.

    The rule starts from the measured q, which belongs to the measured v, and not from its own last command. A late
    or lost message therefore repeats an iteration and cannot wind it up. Momentum across such a gap would be unstable,
    so an inverter that has not followed its last command restarts.
    """
    for i in range(command.size):
        step, reference, cost, quadratic = settings[0, i], settings[1, i], settings[2, i], settings[3, i]
        if not v_pu[i] > 0.0:  # no supply, which ends the command, or a power flow that diverged, which keeps it
            command[i] = 0.0 if v_pu[i] == 0.0 else command[i]
            memory[0, i] = memory[1, i] = 0.0
            continue
        followed = abs(q_kvar[i] - command[i]) <= 1e-9 * q_max_kvar[i]
        count = memory[1, i] + 1.0 if followed and memory[1, i] < restart else 1.0
        plain = q_kvar[i] - step * 0.5 * (v_pu[i] * v_pu[i] - reference * reference)
        pushed = plain + (count - 1.0) / (count + 2.0) * (plain - memory[0, i])
        size = min(max(abs(pushed) - step * cost, 0.0) / (1.0 + step * quadratic), q_max_kvar[i])
        command[i] = size if pushed >= 0.0 else 0.0 - size
        memory[0, i], memory[1, i] = plain, count


@numba.njit(cache=True)
def curve_value(v_pu: float, curve: Floats) -> float:
    """A piecewise-linear curve of (voltage, value) rows, flat beyond its ends."""
    if v_pu <= curve[0, 0]:
        return float(curve[0, 1])
    for row in range(1, len(curve)):
        if v_pu < curve[row, 0]:
            along = (v_pu - curve[row - 1, 0]) / (curve[row, 0] - curve[row - 1, 0])
            return float(curve[row - 1, 1] + along * (curve[row, 1] - curve[row - 1, 1]))
    return float(curve[-1, 1])


@numba.njit(cache=True)
def curve_step(v_pu: Floats, rating: Floats, curve: Floats, response: float, idle: float, command: Floats) -> None:
    """Move `command` by the share `response` of its way to the curve; without supply it is `idle` x rating."""
    for i in range(command.size):
        if v_pu[i] > 0.0:
            command[i] += response * (rating[i] * curve_value(v_pu[i], curve) - command[i])
        elif v_pu[i] == 0.0:
            command[i] = idle * rating[i]


def response_share(seconds: float, response_time: float) -> float:
    """How much of a change a first-order lag covers in `seconds`, if it covers 90% in `response_time`."""
    return 1.0 - 0.1 ** (seconds / response_time) if response_time > 0.0 else 1.0


def curve_gain(sensitivity: Floats, rating: Floats, curve: Floats, response: float) -> float:
    """The factor by which a disturbance grows in one step on the curve's steepest part; above 1 it oscillates."""
    slope = max(float(np.max(-np.diff(curve[:, 1]) / np.diff(curve[:, 0]))), 0.0)
    loop = np.linalg.eigvals(slope * rating[:, None] * sensitivity)
    return float(np.abs(1.0 - response * (1.0 + loop)).max())


@dataclass(frozen=True)
class Tuning:
    """What a feeder's sensitivities say about a gradient rule."""

    weights: Floats
    """Each inverter's step, as a multiple of the common one."""
    matrix: Floats
    """The sensitivities as the iteration sees them: one row for each node, scaled."""
    bound: float
    """The common step below which the rule without momentum contracts."""


def tune(sensitivity: Floats, rating: Floats, scaled: bool) -> Tuning:
    """Weights and step bound of the plain rule, or of the one that divides each step by the node's own sensitivity.

    Inverters on one node act as one and split its step by rating.
    """
    first, node = _nodes(sensitivity)
    merged = sensitivity[np.ix_(first, first)]
    own = np.diag(merged)
    scale = np.ones(len(first))
    if scaled and own.max() > 0.0:
        # A node at the source, or one without supply, has no sensitivity and would get an endless step.
        scale = own.mean() / np.maximum(own, 1e-3 * own.max())
    matrix = np.sqrt(scale)[:, None] * merged * np.sqrt(scale)
    share = rating / np.bincount(node, rating)[node]
    return Tuning(scale[node] * share, matrix, contraction_bound(matrix))


def _nodes(sensitivity: Floats) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The first inverter of each electrical node, and each inverter's node. A closed switch joins two nodes."""
    own = np.diag(sensitivity)
    between = np.abs(own[:, None] - sensitivity) + np.abs(own - sensitivity)
    leader = np.argmax(between + between.T <= 1e-5 * np.abs(own).max(), axis=1)
    first, node = np.unique(leader, return_inverse=True)
    return first, node


def contraction_bound(matrix: Floats) -> float:
    """The largest step for which |I - step X| <= 1: the least eigenvalue of inv(X) + inv(X)'.

    That is 2 / (largest eigenvalue) for a symmetric X. Inverters of different connections on one bus give X directions
    that hardly move a voltage, or even move it slightly the wrong way. Such directions must not decide the bound, so X
    is first shifted clear of them. The result is 0 if injecting lowers the voltage in earnest.
    """
    least, most = np.linalg.eigvalsh((matrix + matrix.T) / 2.0)[[0, -1]]
    if most <= 0.0 or least < -0.02 * most:
        return 0.0
    shift = max(NEGLIGIBLE * most - least, 0.0) + max(-least, 0.0)
    inverse = np.linalg.inv(matrix + shift * np.eye(len(matrix)))
    return float(np.linalg.eigvalsh(inverse + inverse.T)[0])


def cycle_growth(modes: NDArray[np.complex128], longest: int) -> Floats:
    """The worst growth of an error over one cycle of momentum, for each cycle length from 1 to `longest`.

    `modes` are eigenvalues of X times the step.
    """
    error, last = np.ones_like(modes), np.zeros_like(modes)
    growth = np.empty(longest)
    for count in range(1, longest + 1):
        plain = (1.0 - modes) * error
        error, last = plain + (count - 1) / (count + 2) * (plain - last), plain
        growth[count - 1] = np.abs(error).max()
    return growth


def spectrum(matrix: Floats) -> NDArray[np.complex128]:
    """The eigenvalues that move a voltage."""
    values: NDArray[np.complex128] = np.linalg.eigvals(matrix).astype(np.complex128)
    return values[np.flatnonzero(values.real > NEGLIGIBLE * values.real.max())]


def restart_period(modes: NDArray[np.complex128]) -> int:
    """Iterations between restarts: 2 sqrt(condition number), or fewer where momentum would be unstable.

    On an unbalanced feeder the modes are complex, and momentum that builds up for too long amplifies them. Which modes
    are present changes as inverters reach their limits, so the period has to suit every smaller mode of the same angle.
    """
    size = np.abs(modes)
    longest = int(np.clip(np.ceil(2.0 / np.sqrt(size.min())), 1, LONGEST_RESTART))
    rays = np.outer(np.geomspace(1e-4, 1.0, 80), modes).ravel()
    unstable = np.flatnonzero(cycle_growth(rays, longest) > 1.0)
    return max(int(unstable[0]), 1) if unstable.size else longest


def momentum_bound(values: NDArray[np.complex128], restart: int, plain_bound: float) -> float:
    """The largest step, up to the plain rule's bound, below which a cycle of `restart` iterations shrinks all modes."""
    stable, unstable = 0.0, plain_bound
    for _ in range(12):
        step = (stable + unstable) / 2.0
        if cycle_growth(step * values, restart)[-1] > 1.0:
            unstable = step
        else:
            stable = step
    return stable
