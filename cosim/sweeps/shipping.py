"""Getting a scenario's files and classes to workers that share no disk with the client."""

import hashlib
import inspect
import io
import json
import os
import sys
import sysconfig
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from types import ModuleType
from typing import Any

import cloudpickle

from ..errors import InputError
from ..files import Files, _digest


class NotedFiles(Files):
    """Resolves paths as usual, and notes every answer, so that a worker can give the same ones."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self.answers: dict[str, Path] = {}

    def locate(self, component: str, path: str | Path, named: bool) -> Path:
        found = self.answers[_question(component, path)] = super().locate(component, path, named)
        return found


class ShippedFiles(Files):
    """Resolves paths among the unpacked copies, and never on the worker's own disk."""

    def __init__(self, root: Path, folder: str, answers: Mapping[str, str]) -> None:
        super().__init__(root / folder)
        self._root, self._answers = root, answers

    def locate(self, component: str, path: str | Path, named: bool) -> Path:
        question = _question(component, path)
        # A file that another one includes is asked for by its full path, which is already among the copies.
        found = self._root / self._answers[question] if question in self._answers else self.folder / path
        found = Path(os.path.normpath(found))
        if not (found.is_relative_to(self._root) and os.path.isfile(found)):
            raise InputError(f"file '{path}' was not found when the sweep began; check it with `cosim check`")
        written = Path(path).as_posix()
        self.named[f"{component}:{written}" if named else _digest(written)] = found
        self.kept[found] = None
        return found


def _question(component: str, path: str | Path) -> str:
    """Spell a path alike on every system, since a client on Windows may have workers on Linux."""
    spelt = PurePosixPath(str(path).replace("\\", "/"))
    return f"{component}:{spelt}"


@dataclass
class Cargo:
    """The files of a sweep, by relative names that keep their layout. It holds no path of the client's system.

    Attributes:
        folder: The scenario's own folder among them.
        contents: By relative name, each file's bytes and whether it is a program.
    """

    folder: str
    contents: dict[str, tuple[bytes, bool]] = field(repr=False)

    def unpack(self, root: Path) -> None:
        """Write the files under an empty folder."""
        (root / self.folder).mkdir(parents=True, exist_ok=True)
        for name, (content, executable) in self.contents.items():
            (root / name).parent.mkdir(parents=True, exist_ok=True)
            (root / name).write_bytes(content)
            if executable:
                (root / name).chmod(0o700)


def load_cargo(folder: Path, paths: list[Path]) -> tuple[Cargo, dict[Path, str]]:
    """Read these files, of a scenario in `folder`. Returns them with the relative name of each."""
    files, marker = Files(folder), folder.resolve() / "scenario"
    files.kept = dict.fromkeys([marker, *paths])
    layout = files.layout()
    contents = {layout[path]: (path.read_bytes(), os.access(path, os.X_OK)) for path in paths}
    return Cargo(Path(layout[marker]).parent.as_posix(), contents), layout


def _is_local(module: ModuleType | None) -> bool:
    """Whether a module is the user's own, which workers cannot be expected to have."""
    file = getattr(module, "__file__", None)
    if module is None or file is None or module.__name__.partition(".")[0] in ("cosim", "__main__"):
        return False
    installed = [sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")]
    return not ({"site-packages", "dist-packages"} & {*Path(file).parts} or any(map(file.startswith, installed)))


def freeze(value: Any) -> bytes:
    """Pickle a scenario, with the code of any class or function in it that comes from the user's own modules."""
    added: list[ModuleType] = []

    class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
        def reducer_override(self, item: Any) -> Any:
            if inspect.isclass(item) or inspect.isfunction(item) or inspect.ismodule(item):
                module = item if inspect.ismodule(item) else sys.modules.get(item.__module__)
                if module and _is_local(module) and module.__name__ not in cloudpickle.list_registry_pickle_by_value():
                    cloudpickle.register_pickle_by_value(module)
                    added.append(module)
            return super().reducer_override(item)

    stream = io.BytesIO()
    try:
        Pickler(stream).dump(value)
    except Exception as error:
        raise InputError(f"the scenario holds an object that cannot be sent to a worker: {error}") from None
    finally:
        for module in added:
            cloudpickle.unregister_pickle_by_value(module)
    return stream.getvalue()


def fingerprint(value: Any) -> str:
    """Identify scenario data by content. Where an object has no stable form, it differs, and its runs are redone."""

    def describe(item: Any) -> str:
        if hasattr(item, "isoformat"):
            return f"{item.isoformat()} {getattr(item, 'tzinfo', '')}"
        if inspect.isclass(item):
            # A class pickles with an identifier that is new in each process, so its source files stand for it.
            modules = [sys.modules.get(base.__module__) for base in item.__mro__]
            own = [module for module in modules if module and module.__name__.partition(".")[0] != "cosim"]
            files = [getattr(module, "__file__", None) for module in own if module.__name__ != "builtins"]
            if "<locals>" not in item.__qualname__ and all(file and os.path.isfile(file) for file in files):
                sources = b"".join(Path(str(file)).read_bytes() for file in files)
                return f"{item.__qualname__} {hashlib.sha256(sources).hexdigest()}"
        return hashlib.sha256(item if isinstance(item, bytes) else freeze(item)).hexdigest()

    def reduce(item: Any) -> Any:
        if type(item) is dict:
            return {key: reduce(inner) for key, inner in item.items()}
        if isinstance(item, list | tuple):
            return [reduce(inner) for inner in item]
        return item if item is None or isinstance(item, str | int | float) else describe(item)

    return hashlib.sha256(json.dumps(reduce(value), sort_keys=True).encode()).hexdigest()[:16]
