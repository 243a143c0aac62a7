"""Fitting the models of `networks`. Each takes (inputs, states) to learn from, and a later pair to choose by."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Floats
from .networks import Arrays, deep_rnn, prox_linear_net

Pairs = tuple[Floats, Floats]
Model = dict[str, Any]

BLOCKS, LAYERS_PER_BLOCK, RNN_LAYERS = 2, 3, 3
_BATCH = 64
_RIDGES = np.logspace(-6, 1, 15)


@dataclass
class Schedule:
    """How to train a network. `tick` is called after each epoch."""

    epochs: int
    width: int
    rng: np.random.Generator
    tick: Callable[[], object]


def mean_error(states: Floats, truth: Floats) -> float:
    """The mean over the rows of the normalised RMSE."""
    return float(np.linalg.norm(states - truth, axis=1).mean() / (truth.shape[1] // 2))


def on_rows(forecast: Callable[[Arrays, Any], Any]) -> Callable[[Arrays, Any], Any]:
    """Let a forecast take histories as examples x lags x entries."""
    return lambda w, histories: forecast(w, histories.swapaxes(0, 1))


def _ridge(x: Floats, y: Floats, error: Callable[[Floats], float]) -> tuple[Any, Any]:
    """The b of min |x b - y|^2 + ridge |b|^2, for the ridge at which `error(b)` is least, as two thin factors.

    They keep the fewest principal components of x b that come within 0.1% of that error.
    """
    values, vectors = np.linalg.eigh(x.T @ x)
    moments, unit = vectors.T @ (x.T @ y), max(float(values.mean()), 1e-30)
    b = min((vectors @ (moments / (values + ridge * unit)[:, None]) for ridge in _RIDGES), key=error)
    axes, enough = np.linalg.eigh((x @ b).T @ (x @ b))[1][:, ::-1], 1.001 * error(b)
    ranks = np.unique(np.geomspace(1, len(axes), 40).round().astype(int))
    rank = next((rank for rank in ranks if error(b @ axes[:, :rank] @ axes[:, :rank].T) <= enough), len(axes))
    return (b @ axes[:, :rank]).astype(np.float32), axes[:, :rank].T.astype(np.float32)


def _spread(values: Floats) -> float:
    return max(math.sqrt(np.mean(values**2)), 1e-9)


def fit_var(train: Pairs, check: Pairs) -> Model:
    """VAR(1) by ridge regression, shrunk towards persistence."""
    last, change = train[0][:, -1], train[1] - train[0][:, -1]
    model = {"v_mean": last.mean(axis=0), "drift": change.mean(axis=0)}

    later, truth = check[0][:, -1] - model["v_mean"], check[1] - check[0][:, -1] - model["drift"]
    model["F_in"], model["F_out"] = _ridge(
        last - model["v_mean"], change - model["drift"], lambda f: mean_error(later @ f, truth)
    )
    return model


def fit_net(train: Pairs, check: Pairs, schedule: Schedule) -> tuple[Model, Model]:
    """The best linear estimator, and the prox-linear net that is trained from it as a start."""
    (z, states), width, normal = train, schedule.width, schedule.rng.standard_normal
    fixed: Model = {"z_mean": z.mean(axis=0), "z_scale": np.maximum(z.std(axis=0), 1e-6), "v_mean": states.mean(axis=0)}
    fixed["v_scale"] = _spread(states - fixed["v_mean"])
    x, later = ((each - fixed["z_mean"]) / fixed["z_scale"] for each in (z, check[0]))
    y, truth = ((each - fixed["v_mean"]) / fixed["v_scale"] for each in (states, check[1]))
    # The linear part stays as it is, since Adam's steps would be far larger than what is left to learn.
    fixed["B_in"], fixed["B_out"] = _ridge(x, y, lambda b: mean_error(later @ b, truth))
    left = _spread(y - x @ fixed["B_in"] @ fixed["B_out"])
    start = {
        "A": normal((BLOCKS, z.shape[1], width)) * 0.3 / math.sqrt(z.shape[1]),
        "W": normal((BLOCKS * LAYERS_PER_BLOCK - 1, width, width)) * 0.5 / math.sqrt(width),
        "b": np.zeros((BLOCKS, LAYERS_PER_BLOCK, width)),
        "B_u": np.zeros((width, states.shape[1])),
    }

    def whole(w: Model) -> Model:
        return fixed | w | {"B_u": w["B_u"] * left}

    found = _descend(lambda w, z: prox_linear_net(whole(w), z), start, train, check, fixed["v_scale"] * left, schedule)
    return whole(start), fixed | _halved(found) | {"B_u": (found["B_u"] * left).astype(np.float32)}


def fit_rnn(train: Pairs, check: Pairs, schedule: Schedule) -> Model:
    """The deep RNN, which starts as persistence."""
    (histories, states), width, normal = train, schedule.width, schedule.rng.standard_normal
    size, mean = states.shape[1], states.mean(axis=0)
    fixed: Model = {"v_mean": mean, "v_scale": _spread(states - mean), "step_scale": _spread(states - histories[:, -1])}
    start = {
        "R_in": normal((size, width)) / math.sqrt(size),
        "R": normal((RNN_LAYERS - 1, width, width)) / math.sqrt(width),
        "S": normal((RNN_LAYERS, width, width)) * 0.7 / math.sqrt(width),
        "r": np.zeros((RNN_LAYERS, width)),
        "R_out": np.zeros((width, size)),
        "r_out": np.zeros(size),
    }
    found = _descend(lambda w, x: on_rows(deep_rnn)(fixed | w, x), start, train, check, fixed["step_scale"], schedule)
    return fixed | _halved(found)


def _halved(w: Model) -> Model:
    """Weights between standardised layers need no more than half precision."""
    return {key: array.astype(np.float16) for key, array in w.items()}


def _descend(
    predict: Callable[[Model, Any], Any], start: Model, train: Pairs, check: Pairs, unit: float, schedule: Schedule
) -> Model:
    """Minimise the Huber loss of the errors, in multiples of `unit`, by Adam. Returns the best epoch on `check`."""
    import jax
    import optax

    count = len(train[0])
    batch = min(_BATCH, count)
    optimiser = optax.chain(
        optax.clip_by_global_norm(1.0),
        optax.adamw(optax.cosine_decay_schedule(2e-3, schedule.epochs * (count // batch)), weight_decay=0.05),
    )

    def loss(w: Model, inputs: Any, states: Any) -> Any:
        return optax.huber_loss((predict(w, inputs) - states) / unit).mean()

    def epoch(carried: Any, batches: Any, inputs: Any, states: Any) -> Any:
        def step(carried: Any, rows: Any) -> Any:
            w, memory = carried
            change, memory = optimiser.update(jax.grad(loss)(w, inputs[rows], states[rows]), memory, w)
            return (optax.apply_updates(w, change), memory), None

        return jax.lax.scan(step, carried, batches)[0]

    run, guess = jax.jit(epoch), jax.jit(predict)
    w, data, later = jax.tree.map(lambda array: jax.numpy.asarray(array, "float32"), (start, train, check[0]))
    carried, best, lowest = (w, optimiser.init(w)), w, mean_error(np.asarray(guess(w, later)), check[1])
    for _ in range(schedule.epochs):
        batches = schedule.rng.permutation(count)[: count // batch * batch].reshape(-1, batch)
        carried = run(carried, batches, *data)
        if (error := mean_error(np.asarray(guess(carried[0], later)), check[1])) < lowest:
            best, lowest = carried[0], error
        schedule.tick()
    return {key: np.asarray(array, float) for key, array in best.items()}
