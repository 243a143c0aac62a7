"""The learned models, written with operators alone, so that NumPy runs the same code that JAX trains.

A state is here the real parts of the node voltages, then the imaginary parts. Rows are examples.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..arrays import Complexes, Floats

Arrays = Mapping[str, Any]


def rectangular(v: Complexes) -> Floats:
    return np.concatenate([v.real, v.imag], axis=-1)


def as_phasors(state: Floats) -> Complexes:
    count = state.shape[-1] // 2
    v: Complexes = state[..., :count] + 1j * state[..., count:]
    return v


def prox_linear_net(w: Arrays, z: Any) -> Any:
    """Unrolled prox-linear iterations (Zhang, Wang and Giannakis, 2019), from readings to states.

    Block i repeats u = relu(u W_ik + z A_i + b_ik) for each k, and the state is u B_u + z B_in B_out.
    `w["W"]` has one matrix fewer than there are layers, since u starts at 0.
    """
    z = (z - w["z_mean"]) / w["z_scale"]
    u, layer = None, 0
    for a, biases in zip(w["A"], w["b"], strict=True):
        drive = z @ a
        for bias in biases:
            u = drive + bias if u is None else u @ w["W"][layer - 1] + drive + bias
            u, layer = u * (u > 0), layer + 1
    return w["v_mean"] + w["v_scale"] * (u @ w["B_u"] + z @ w["B_in"] @ w["B_out"])


def net_estimate(w: Arrays, z: Floats) -> Complexes:
    """The voltages that the net gives, in single precision up to its last sum."""
    return as_phasors(prox_linear_net(w, z.astype(np.float32)))


def deep_rnn(w: Arrays, history: Any) -> Any:
    """The next state, from the last few (lags x ... x entries, oldest first).

    Layer l keeps s_l = relu(s_(l-1) R_l + s_l S_l + r_l), where s_0 is the state. The top layer gives the change.
    """
    below = (history - w["v_mean"]) / w["v_scale"]
    for into, within, bias in zip([w["R_in"], *w["R"]], w["S"], w["r"], strict=True):
        layer: list[Any] = []
        for step in below:
            s = step @ into + bias + (layer[-1] @ within if layer else 0.0)
            layer.append(s * (s > 0))
        below = layer
    return history[-1] + w["step_scale"] * (below[-1] @ w["R_out"] + w["r_out"])


def autoregression(w: Arrays, history: Any) -> Any:
    """VAR(1): the next state is an affine function of the last."""
    return history[-1] + (history[-1] - w["v_mean"]) @ w["F_in"] @ w["F_out"] + w["drift"]


def persistence(w: Arrays, history: Any) -> Any:
    """The next state is the last."""
    return history[-1]


FORECASTS = {"rnn": deep_rnn, "var": autoregression, "persistence": persistence}
