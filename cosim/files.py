"""Where a scenario's files are, and which of them go into its recording."""

import hashlib
import os
import tempfile
from collections.abc import Iterator
from importlib.util import find_spec
from itertools import takewhile
from pathlib import Path, PurePosixPath

from .errors import InputError, suggest


def strings_in(value: object) -> Iterator[str]:
    """Yield every text inside a scenario value, spelt as a path."""
    if isinstance(value, str):
        yield Path(value).as_posix()
    elif isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from strings_in(item)


def package_folder(package: str) -> Path:
    """Return the folder of one of cosim's own packages, without importing it."""
    spec = find_spec(package)
    assert spec is not None
    assert spec.origin is not None
    return Path(spec.origin).resolve().parent


class Files:
    """Resolves the paths of one scenario, and remembers them.

    Attributes:
        overridden: The (component, path) pairs given by `--set`, which are relative to the working folder.
        named: The file behind each path that was asked for, under a key that a replay can form again.
        kept: Every file that was read, included ones too.
        stored: In a replay, `named` of the original run, pointing into the scratch folder.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder.absolute()
        self.working_folder = Path.cwd()
        self.overridden: set[tuple[str, str]] = set()
        self.named: dict[str, Path] = {}
        self.kept: dict[Path, None] = {}
        self.stored: dict[str, Path] | None = None
        self._scratch: tempfile.TemporaryDirectory[str] | None = None

    @property
    def scratch(self) -> Path:
        """A folder that lasts as long as the run."""
        if self._scratch is None:
            self._scratch = tempfile.TemporaryDirectory(prefix="cosim-", ignore_cleanup_errors=True)
        return Path(self._scratch.name).resolve()

    def locate(self, component: str, path: str | Path, named: bool) -> Path:
        """Return the file that `component` means by `path`; `named` says that the path stands in its table."""
        written = Path(path).as_posix()
        if (component, written) in self.overridden:
            found = self.working_folder / os.path.expanduser(path)
        elif self.stored is None:
            found = self.folder / os.path.expanduser(path)
        else:
            found = self.stored.get(f"{component}:{written}") or self.stored.get(_digest(written)) or Path(path)
            if not self._replay_may_read(found):
                raise InputError(f"'{path}' is not stored in the recording; name a copy of it with --set")
        found = Path(os.path.realpath(found.parent)) / found.name
        if not os.path.isfile(found):
            raise InputError(_missing(path, found))
        # An included file may be named by its full path, which a replay must recognise but a recording need not show.
        self.named[f"{component}:{written}" if named else _digest(written)] = found
        self.kept[found] = None
        return found

    def _replay_may_read(self, path: Path) -> bool:
        folders = [self.scratch, package_folder("cosim.components")]
        given = [self.named.get(f"{component}:{written}") for component, written in self.overridden]
        # A file given by --set may include others from anywhere, as it could in a fresh run.
        return path.is_absolute() and (any(given) or any(map(path.resolve().is_relative_to, folders)))

    def layout(self) -> dict[Path, str]:
        """Give each kept file a relative name, so that files which include each other still do when unpacked."""
        parts = [(path.drive.strip(":\\/").replace("\\", "_") or "root", *path.parts[1:]) for path in self.kept]
        folders = zip(*(part[:-1] for part in parts), strict=False)
        shared = len(list(takewhile(lambda names: len(set(names)) == 1, folders)))
        return {path: str(PurePosixPath(*part[shared:])) for path, part in zip(self.kept, parts, strict=True)}

    def close(self) -> None:
        """Remove the scratch folder."""
        if self._scratch is not None:
            self._scratch.cleanup()


def _digest(path: str) -> str:
    return hashlib.sha256(os.fsencode(path)).hexdigest()[:32]


def _missing(written: str | Path, found: Path) -> str:
    if os.path.isdir(found):
        return f"'{written}' is a folder; name a file in it"
    if "\\" in str(written) and os.sep != "\\":
        return f"file '{written}' not found; separate folders with /, which works on every system"
    if not os.path.isdir(found.parent):
        return f"file '{written}' not found: there is no folder {found.parent}"
    hint = suggest(found.name, sorted(os.listdir(found.parent)))
    return f"file '{written}' not found in {found.parent}; {hint if hint.startswith('did') else 'check the path'}"
