"""Robust beams for ten users on two stations of two antennas, against the same relaxation written in cvxpy."""

import warnings

import cvxpy as cp
import numpy as np
from harness import race, report

from cosim.components.beamforming.downlink import Downlink, serve

USERS, ANTENNAS, TARGET = 10, 4, 0.1


def with_cvxpy(link):
    """Compiled anew, as the channel changes at every step."""
    x = [cp.Variable((ANTENNAS, ANTENNAS), hermitian=True) for _ in range(USERS)]
    t, total = cp.Variable(USERS, nonneg=True), cp.Variable((ANTENNAS, ANTENNAS), hermitian=True)
    constraints = [total == sum(x), *(each >> 0 for each in x)]
    for k in range(USERS):
        sides = np.vstack([np.eye(ANTENNAS), link.h[k]])
        ball = cp.diag(cp.hstack([t[k]] * ANTENNAS + [-1 - t[k] * link.radius[k] ** 2]))
        constraints.append(sides @ (x[k] * (1 + 1 / TARGET) - total) @ sides.conj().T + ball >> 0)
    return cp.Problem(cp.Minimize(cp.real(cp.trace(total))), constraints).solve(solver=cp.CLARABEL)


def main():
    warnings.filterwarnings("ignore", "Solution may be inaccurate")
    rng, ones = np.random.default_rng(0), np.ones(USERS)
    h = rng.normal(size=(USERS, ANTENNAS, 2)).view(complex)[..., 0] / np.sqrt(2)
    link = Downlink(h, 0.1 * np.linalg.norm(h, axis=1), TARGET * ones, ones, np.full(2, 100.0))

    def ours():
        return (np.abs(serve(link, np.ones(2), rng).beams) ** 2).sum()

    np.testing.assert_allclose(ours(), with_cvxpy(link), rtol=1e-4)
    times = race({"cosim": ours, "cvxpy": lambda: with_cvxpy(link)})
    report("Robust beams for ten users", times["cosim"], "cvxpy", times["cvxpy"])


if __name__ == "__main__":
    main()
