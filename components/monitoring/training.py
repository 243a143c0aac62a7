"""From examples to weights: the split in time order, the fits, and their errors on rows that none of them saw."""

from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from cosim import InputError

from ..arrays import Floats, Mask
from .examples import Examples
from .learning import Pairs, Schedule, fit_net, fit_rnn, fit_var, mean_error, on_rows
from .networks import FORECASTS, prox_linear_net
from .weights import Weights

PARTS = ("training", "validation", "test")
_EDGES = (0.0, 0.7, 0.85, 1.0)
_FEWEST = 10
Errors = dict[str, dict[str, float]]


def split(inputs: Floats, states: Floats, usable: Mask, lags: int = 0) -> list[Pairs]:
    """The usable rows of each of `PARTS`. Row t of `inputs` may reach `lags` steps back, but not into another part."""
    edges, parts = (np.array(_EDGES) * len(states)).astype(int), []
    for name, first, last in zip(PARTS, edges, edges[1:], strict=False):
        rows = first + lags + np.flatnonzero(usable[first + lags : last])
        if len(rows) < _FEWEST:
            raise InputError(
                f"{len(states)} steps leave {len(rows)} {name} examples, fewer than {_FEWEST}; record a longer run"
            )
        parts.append((inputs[rows], states[rows]))
    return parts


def _whole(rows: Floats) -> Mask:
    return np.asarray(np.isfinite(rows).all(axis=1))


def _histories(seen: Floats, states: Floats, lags: int) -> list[Pairs]:
    padded = np.vstack([np.full((lags, seen.shape[1]), np.nan), seen[:-1]])
    whole = _whole(states) & sliding_window_view(_whole(padded), lags).all(axis=1)
    return split(sliding_window_view(padded, lags, axis=0).swapaxes(1, 2), states, whole, lags)


def fit_all(examples: Examples, lags: int, schedule: Callable[[str], Schedule]) -> tuple[Weights, Errors]:
    """Fit every model that the examples allow. The forecasts learn from the net's estimates, where there is a net."""
    states, seen = examples.states, examples.states
    _histories(seen, states, lags)  # too short a recording is refused before any training
    models, errors = {}, {}

    def score(name: str, predict: Callable[..., Floats], model: dict[str, Floats], parts: list[Pairs]) -> None:
        wide = {key: np.asarray(array, float) for key, array in model.items()}
        errors[name] = {
            part: mean_error(predict(wide, x), truth) for part, (x, truth) in zip(PARTS, parts, strict=True)
        }

    if examples.readings:
        parts = split(examples.z, states, _whole(examples.z) & _whole(states))
        linear, models["net"] = fit_net(parts[0], parts[1], schedule("net"))
        score("net", prox_linear_net, models["net"], parts)
        score("linear", prox_linear_net, linear, parts)
        seen = prox_linear_net(models["net"], examples.z)
    parts = _histories(seen, states, lags)
    models["rnn"], models["var"] = fit_rnn(parts[0], parts[1], schedule("rnn")), fit_var(parts[0], parts[1])
    for name, forecast in FORECASTS.items():
        score(name, on_rows(forecast), models.get(name, {}), parts)
    best = min(reversed(FORECASTS), key=lambda name: errors[name]["validation"])  # on a tie, the simpler one
    return Weights(examples.nodes, examples.signature, examples.readings, examples.every_ns, lags, best, models), errors
