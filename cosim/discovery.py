"""Finding the class behind a scenario's `type`, and the bundled scenarios."""

import hashlib
import importlib
import sys
from collections.abc import Callable
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from types import ModuleType

from .errors import InputError, explain, suggest
from .files import package_folder

_found: dict[tuple[str, ...], dict[str, list[EntryPoint]]] = {}


def registered(rescan: bool = False) -> dict[str, list[EntryPoint]]:
    """Return the entry points of each installed component type, importing none of them."""
    key = tuple(sys.path)
    if rescan or key not in _found:
        _found[key] = {}
        for point in sorted(entry_points(group="cosim.components"), key=lambda point: point.name):
            _found[key].setdefault(point.name, []).append(point)
    return _found[key]


def bundled_scenarios() -> dict[str, Path]:
    """Return the file of each bundled scenario."""
    return {path.stem: path for path in sorted(package_folder("cosim.scenarios").glob("*.toml"))}


def load_type(spec: object, locate: Callable[[str | Path], Path], notice: Callable[[str], None]) -> type:
    """Return the component class named by a registered name, `file.py:Class` or `package.module:Class`."""
    from .component import Component

    if not isinstance(spec, str | type):
        raise InputError("should be a registered name, 'file.py:Class' or 'package.module:Class'")
    try:
        found = spec if isinstance(spec, type) else _load(spec, locate, notice)
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        raise InputError(f"cannot load '{spec}': {explain(error)}") from error
    if not (isinstance(found, type) and issubclass(found, Component)):
        raise InputError(f"'{spec}' is not a component; derive the class from cosim.Controller or cosim.Component")
    return found


def _load(spec: str, locate: Callable[[str | Path], Path], notice: Callable[[str], None]) -> object:
    from .component import Component

    place, colon, name = spec.rpartition(":")
    if spec.endswith(".py"):
        raise InputError(f"name the class too, as in '{spec}:MyController'")
    if not colon:
        return _entry_point(spec, notice).load()
    module = _run_file(locate(place), locate) if place.endswith(".py") else importlib.import_module(place)
    if not hasattr(module, name):
        kinds = {key: value for key, value in vars(module).items() if isinstance(value, type)}
        own = [key for key, kind in kinds.items() if issubclass(kind, Component) and kind.__module__ == module.__name__]
        raise InputError(f"'{place}' has no class '{name}'; {suggest(name, own)}")
    return getattr(module, name)


def _entry_point(name: str, notice: Callable[[str], None]) -> EntryPoint:
    points = registered().get(name) or registered(rescan=True).get(name)
    if not points:
        hint = suggest(name, registered())
        if name[:1].isupper():
            hint = f"write a class of your own as 'FILE.py:{name}'; for a built-in type, {hint}"
        raise InputError(f"unknown type '{name}'; {hint}")
    values = sorted({point.value for point in points})
    if len(values) == 1:
        return points[0]
    # Installing another package must not change what an existing scenario means.
    for point in points:
        if point.value.startswith("cosim."):
            others = " and ".join(value for value in values if value != point.value)
            notice(f"'{name}' is the built-in type; to use {others} instead, write that as the type")
            return point
    raise InputError(f"several packages register '{name}'; write the type as one of {', '.join(values)}")


def _run_file(path: Path, locate: Callable[[str | Path], Path]) -> ModuleType:
    """Run a plug-in afresh, letting it import the modules beside it, and keep those in the recording too."""
    module = ModuleType(f"_cosim_{path.stem}_{hashlib.sha256(bytes(path)).hexdigest()[:8]}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    before, wrote_bytecode = set(sys.modules), sys.dont_write_bytecode
    sys.path.insert(0, str(path.parent))
    sys.dont_write_bytecode = True
    importlib.invalidate_caches()
    try:
        exec(compile(path.read_bytes(), str(path), "exec"), vars(module))
    finally:
        sys.path.remove(str(path.parent))
        sys.dont_write_bytecode = wrote_bytecode
        for name in sorted(set(sys.modules) - before):
            top, file = name.partition(".")[0], getattr(sys.modules[name], "__file__", None)
            if top not in before and file and Path(file).is_relative_to(path.parent):
                if Path(file).relative_to(path.parent).parts[0] in (top, f"{top}.py"):
                    locate(Path(file))
                    del sys.modules[name]  # another scenario's folder may hold a module of the same name
    return module
