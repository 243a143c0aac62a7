"""Files of trained weights: plain arrays, together with what they were trained on."""

from __future__ import annotations

import os
import zipfile
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from cosim import Component, InputError

from ..arrays import Floats
from .networks import FORECASTS, prox_linear_net

if TYPE_CHECKING:
    from ..grid import Circuit

FORMAT = 1


def signature_of(circuit: Circuit) -> Floats:
    """A number for each node that changes with any branch there, to tell grids with the same labels apart."""
    return np.asarray(abs(circuit.y) @ np.linspace(1, 2, circuit.y.shape[0]), float)


def reading_names(labels: Mapping[str, Sequence[str]]) -> list[str]:
    """A name for each reading, from the labels of each port."""
    return [f"{port}[{label}]" for port, own in labels.items() for label in own]


@dataclass
class Weights:
    """Trained models, by name ("net", "rnn", "var"), and the setting that they hold for.

    Attributes:
        signature: That of the grid; empty if the recording had no meters to tell it.
        readings: The net's inputs.
        every_ns: The step that the forecasts look ahead.
        lags: The number of states that the RNN reads.
        best: The forecast with the least error on the validation rows.
    """

    nodes: list[str]
    signature: Floats
    readings: list[str]
    every_ns: int
    lags: int
    best: str
    models: dict[str, dict[str, Any]]

    def save(self, path: Path) -> None:
        """Write the file whole or not at all."""
        arrays = {f"{name}.{key}": array for name, model in self.models.items() for key, array in model.items()}
        arrays |= {key: np.array(value) for key, value in vars(self).items() if key != "models"}
        partial = path.with_name(f".{path.name}.{os.getpid()}")
        try:
            with partial.open("wb") as file:
                np.savez_compressed(file, format_version=FORMAT, **arrays)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)

    @classmethod
    def load(cls, path: Path) -> Weights:
        """Read a file, and try each model once, so that a damaged one is found before the run."""
        try:
            with path.open("rb") as file:
                if not zipfile.is_zipfile(file):
                    raise ValueError("it is no .npz archive")
                arrays = dict(np.lib.npyio.NpzFile(file, allow_pickle=False))
            if (version := int(arrays["format_version"])) > FORMAT:
                raise InputError(f"{path.name} has format {version}, and this cosim reads up to {FORMAT}; upgrade it")
            models: dict[str, dict[str, Any]] = {}
            for key, array in arrays.items():
                if "." in key:
                    models.setdefault(key.partition(".")[0], {})[key.partition(".")[2]] = array.astype(float)
            if "net" in models:  # it was trained in single precision, which is twice as fast
                models["net"] |= {key: a.astype(np.float32) for key, a in models["net"].items() if key != "v_mean"}
            weights = cls(
                arrays["nodes"].tolist(),
                arrays["signature"].astype(float),
                arrays["readings"].tolist(),
                int(arrays["every_ns"]),
                int(arrays["lags"]),
                str(arrays["best"]),
                models,
            )
            weights._try()
        except (ValueError, KeyError, TypeError, IndexError, AttributeError, zipfile.BadZipFile, zlib.error) as error:
            reason = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise InputError(f"{path.name} holds no usable weights ({reason}); make them with `cosim train`") from None
        return weights

    def _try(self) -> None:
        size = 2 * len(self.nodes)
        if not 1 <= self.lags <= 1000 or len(self.signature) not in (0, len(self.nodes)):
            raise ValueError("its description is inconsistent")
        for name in {*self.models, self.best} - {"persistence"}:
            model = self.models[name]
            if name == "net":
                state = prox_linear_net(model, np.zeros(len(self.readings)))
            else:
                state = FORECASTS[name](model, np.zeros((self.lags, size)))
            if state.shape != (size,) or not np.isfinite(state).all():
                raise ValueError(f"its {name} gives no finite state")

    def other_grid(self, nodes: list[str], signature: Floats) -> str | None:
        """Say how a grid differs from the one trained on, if it does."""
        if len(nodes) != len(self.nodes):
            return f"was trained on a grid of {len(self.nodes)} nodes, and this one has {len(nodes)}"
        if nodes != self.nodes:
            was, now = next(pair for pair in zip(self.nodes, nodes, strict=True) if pair[0] != pair[1])
            return f"was trained on a grid that has node '{was}' where this one has '{now}'"
        if len(self.signature) and (differs := ~np.isclose(signature, self.signature, rtol=1e-6)).any():
            return f"was trained with other branches, switches or taps at node '{nodes[int(differs.argmax())]}'"
        return None


def choose_weights(owner: Component, files: str | list[str], objection: Callable[[Weights], str | None]) -> Weights:
    """The first of the files named by the parameter `weights` against which there is no objection."""
    reasons = []
    for name in [files] if isinstance(files, str) else files:
        try:
            weights = Weights.load(owner.locate(name))
        except InputError as error:
            raise InputError(*error.problems, key="weights") from None
        if (reason := objection(weights)) is None:
            return weights
        reasons.append(f"{Path(name).name} {reason}")
    found = "; ".join(reasons) or "the list is empty"
    raise InputError(f"{found}; record this scenario without them, and fit new ones with `cosim train`", key="weights")
