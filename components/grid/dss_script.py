"""Runs an OpenDSS script so that it can build a circuit and do nothing else.

OpenDSS's language can start programs, load libraries and write files. So the script never reaches it whole: each
command is parsed here, its abbreviations and positions are resolved, and only those that describe the circuit are
written out again for OpenDSS. That also shows every file that the model reads, and the line of every fault.
"""

import os
import re
from collections.abc import Callable, Iterable
from functools import cache
from pathlib import Path, PureWindowsPath
from typing import Any

from .network import ModelError

Token = tuple[str, str]  # a name, which may be empty, and a value in its quotes or brackets

_VALUE = r""""[^"]*"?|'[^']*'?|\([^)]*\)?|\[[^\]]*\]?|\{[^}]*\}?|(?:[^\s,=!/]|/(?!/))+"""
_TOKEN = re.compile(rf"\s*(?:(?=,)|({_VALUE}))(?:\s*=\s*({_VALUE}|))?\s*,?")
_BUILDING = {
    *("enable", "disable", "open", "close", "select", "clear", "clearall", "calcvoltagebases", "setkvbase", "buildy"),
    *("init", "reset", "allocateloads", "makebuslist", "reprocessbuses", "makeposseq", "reduce", "remove"),
    *("reconductor", "setloadandgenkv", "_initsnap", "_solvenocontrol", "_samplecontrols", "_docontrolactions"),
    *("_solvedirect", "_solvepflow"),
}
_DRAWING = {
    "buscoords",
    "latlongcoords",
    "giscoords",
    "setbusxy",
    "addbusmarker",
    "clearbusmarkers",
    "interpolate",
    "uuids",
}
# These change the circuit by way of files that they write.
_REFUSED = {"rephase", "distribute", "estimate", "obfuscate"}
_REPORT_OPTIONS = {
    *("editor", "tracecontrol", "log", "recorder", "querylog", "demandinterval", "diverbose", "overloadreport"),
    *("voltexceptionreport", "showexport", "showreports", "casename", "registryupdate", "dssvisualizationtool"),
    *("numcpus", "numcores", "numactors", "activeactor", "cpu", "actorprogress", "parallel", "concatenatereports"),
    *("numanodes", "number"),
}
_LIBRARIES = {"usermodel", "shaftmodel", "dynadll"}
_MOST_COMMANDS = 5_000_000
UNSETTLED = 485  # OpenDSS's error number for controls that never settle


def new_context() -> Any:
    """An OpenDSS engine of our own, which opens no window, runs no program and stays in its folder."""
    from dss import dss

    dss.AllowChangeDir = False  # before the context is made, as making one would change folder
    context = dss.NewContext()
    context.AllowDOScmd = context.AllowEditor = context.AllowForms = False
    return context


def release(context: Any) -> None:
    """Free a context's circuit. dss-python holds on to every context until the process ends."""
    context.ClearAll()


def _send(context: Any, command: str) -> None:
    from dss import DSSException

    try:
        context.Text.Command = command
    except DSSException as error:
        if error.args[0] != UNSETTLED:  # which the reader reports
            raise ModelError(f"OpenDSS says: {' '.join(str(error.args[-1]).split())}") from None
        context.Text.Command = "get mode"  # OpenDSS refuses to solve again until it has had another command


def rebuilt(commands: list[str]) -> Any:
    """Another context with the circuit that a `Script` has built."""
    context = new_context()
    for command in commands:
        _send(context, command)
    return context


@cache
def _vocabulary(kind: str) -> tuple[str, ...]:
    """The "commands", "options" or "classes" of OpenDSS, or the properties of one class, in its own order."""
    from dss import DSSException

    context = _dictionary()
    executive = context.Executive
    if kind == "commands":
        names = [executive.Command(k + 1) for k in range(executive.NumCommands)]
    elif kind == "options":
        names = [executive.Option(k + 1) for k in range(executive.NumOptions)]
    elif kind == "classes":
        names = context.Classes
    else:
        try:
            context.Text.Command = f"new {kind}.blank"
        except DSSException:
            context.SetActiveClass(kind)  # a control with nothing to control complains, but exists
            context.ActiveClass.Name = "blank"
        names = context.ActiveCircuit.ActiveDSSElement.AllPropertyNames
    return tuple(name.lower() for name in names)


@cache
def _dictionary() -> Any:
    context = new_context()
    context.Text.Command = "new circuit.dictionary"
    return context


@cache
def _spell_out(word: str, kind: str) -> str | None:
    """The name that `word` is, or else the first that it abbreviates."""
    names = _vocabulary(kind)
    return word if word in names else next((name for name in names if name.startswith(word)), None)


def tokens(line: str) -> list[Token]:
    """Split a command as OpenDSS does, up to its comment."""
    found: list[Token] = []
    position = 0
    while (match := _TOKEN.match(line, position)) and match.end() > position:
        first, second = match.groups()
        found.append(("", first or "") if second is None else (_bare(first or "").lower(), second))
        position = match.end()
    return found


def _bare(value: str) -> str:
    closer = {'"': '"', "'": "'", "(": ")", "[": "]", "{": "}"}.get(value[:1])
    return value[1:].removesuffix(closer) if closer else value


def _join(found: Iterable[Token]) -> str:
    return " ".join(f"{name}={value or '()'}" if name else value or "()" for name, value in found)


def _on_disk(path: Path) -> Path:
    """The path with the letter case that its files have: most models come from Windows, where case is ignored."""
    if path.exists() or path.parent == path:
        return path
    folder = _on_disk(path.parent)
    if folder.is_dir() and not (folder / path.name).exists():
        return min((entry for entry in folder.iterdir() if entry.name.lower() == path.name.lower()), default=path)
    return folder / path.name


def _decode(content: bytes) -> str:
    try:
        return content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError:
        return content.decode("latin-1")


class Script:
    """A model, built in a fresh OpenDSS context.

    Attributes:
        commands: What OpenDSS was given, from which another context can be built.
        skipped: The commands that were left out because they report, write or run something.
        moved: The files that were found beside the script, and not at the full path that it gives.
        redefined: The elements that were defined twice.
        mode: The solution mode that the script set last, as it wrote it.
    """

    def __init__(self, context: Any, path: Path, locate: Callable[[Path], Path]) -> None:
        self.context = context
        self.commands: list[str] = []
        self.skipped: dict[str, None] = {}
        self.moved: dict[str, None] = {}
        self.redefined: list[str] = []
        self.mode = "snapshot"
        self._locate = locate
        self._variables: dict[str, str] = {}
        self._folder = path.parent
        self._reading: list[Path] = []
        self._lines = 0
        self._run_file(path)

    def send(self, command: str) -> None:
        try:
            _send(self.context, command)
        except ModelError as error:
            if not (command.startswith("new ") and "Duplicate new element" in str(error)):
                raise
            self.redefined.append(_bare(tokens(command)[1][1]))
            _send(self.context, command := f"edit {command[4:]}")
        self.commands.append(command)

    def _run_file(self, path: Path) -> None:
        if path in self._reading:
            raise ModelError(f"{path.name} redirects to itself")
        self._reading.append(path)
        self._folder = path.parent
        commented = False
        for number, line in enumerate(re.split(r"\r\n|\r|\n", _decode(path.read_bytes())), start=1):
            if commented or line.lstrip().startswith("/*"):
                commented = "*/" not in line
                continue
            try:
                self._run(line.replace("\x1a", ""))
            except ModelError as error:
                placed = re.match(r".*, line \d+: ", str(error))
                raise error if placed else ModelError(f"{path.name}, line {number}: {error}") from None
        self._reading.pop()

    def _run(self, line: str) -> None:
        self._lines += 1
        if self._lines > _MOST_COMMANDS or re.search(r"[\x00-\x08]", line):
            raise ModelError(f"this is not an OpenDSS script of at most {_MOST_COMMANDS:,} lines of text")
        found = tokens(line)
        if not found:
            return
        name, word = found[0]
        if name:  # load.a.kw=5 edits load.a, and kw=5 the element last named
            target, _, first = name.rpartition(".")
            self._edit("edit" if target else "more", target, self._expanded([(first, word), *found[1:]]))
            return
        command = _spell_out(_bare(word).lower(), "commands") if word else "//"
        if command == "var":
            self._variables.update((key, value) for key, value in found[1:] if key.startswith("@"))
            return
        rest = self._expanded(found[1:])
        argument = _bare(rest[0][1]) if rest else ""
        if command in ("new", "edit", "batchedit"):
            self._edit(command, argument, rest[1:])
        elif command in ("more", "m", "~"):
            self._edit("more", "", rest)
        elif command in ("redirect", "compile"):
            folder = self._folder
            self._run_file(self._file(argument, ".dss"))
            self._folder = folder if command == "redirect" else self._folder
        elif command == "cd":
            self._enter(argument)
        elif command in ("set", "solve"):
            self._set(command, rest)
        elif command in _BUILDING:
            self.send(f"{command} {_join(self._with_files(rest))}")
        elif command is None:
            raise ModelError(f"'{word}' is not an OpenDSS command")
        elif command in _REFUSED:
            raise ModelError(f"'{command}' works through files that it writes; run it in OpenDSS and save the circuit")
        elif command not in _DRAWING and command != "//":
            self.skipped[command] = None

    def _expanded(self, found: list[Token]) -> list[Token]:
        """Put in the values of variables, which OpenDSS itself is never told."""
        for k, (name, value) in enumerate(found):
            if "@" in value:
                filled = re.sub(r"@\w+", lambda use: _bare(self._variables.get(use[0].lower(), use[0])), value)
                found[k] = name, self._variables.get(value.lower(), filled)
                if tokens(_join(found[k : k + 1])) != found[k : k + 1]:
                    raise ModelError(f"the variables in {value} do not make one value")
        return found

    def _enter(self, folder: str) -> None:
        """Scripts often name a folder on their author's machine, for output; the files then sit beside the script."""
        self._folder = self._path(folder) if self._path(folder).is_dir() else self._folder

    def _path(self, name: str) -> Path:
        return _on_disk(self._folder / name.strip().replace("\\", "/"))

    def _file(self, name: str, suffix: str = "") -> Path:
        """A full Windows path that leads nowhere is from the author's machine. Its end may lie beside the script."""
        written = PureWindowsPath(name.strip())
        ends = ["/".join(written.parts[k:]) for k in range(1, len(written.parts))] if written.drive else []
        for each in (name, *ends):
            path = self._path(each)
            path = path if os.path.isfile(path) or path.suffix else self._path(each + suffix)
            if os.path.isfile(path):
                if each != name:
                    self.moved[f"{each} for {name}"] = None
                return self._locate(path)
        return self._locate(self._path(name if written.suffix else name + suffix))

    def _with_files(self, found: list[Token]) -> list[Token]:
        """Point arrays written as (file=...) at the place where their file is."""
        for k, (name, value) in enumerate(found):
            inner = tokens(_bare(value)) if "=" in value else []
            if inner and inner[0][0] and any(key.startswith(inner[0][0]) for key in ("file", "sngfile", "dblfile")):
                inner[0] = inner[0][0], self._quoted(_bare(inner[0][1]))
                text = _join(inner)
                marks = next((pair for pair in ("()", "[]", "{}") if pair[1] not in text), "''")
                found[k] = name, marks[0] + text + marks[1]
        return found

    def _quoted(self, name: str) -> str:
        path = str(self._file(name))
        if '"' in path:
            raise ModelError(f"OpenDSS cannot read a path with a quotation mark: {path}")
        return f'"{path}"'

    def _named(self, found: list[Token], kind: str) -> list[Token]:
        """Give every value its full name. One without a name sets the property after the last."""
        names, position, named = _vocabulary(kind), -1, []
        for name, value in found:
            full = _spell_out(name, kind) if name else names[position + 1] if position + 1 < len(names) else None
            if not _bare(value):
                break  # as OpenDSS does
            if full is None:
                raise ModelError(
                    f"'{name or value}' is not one of the {'properties of a ' * (kind != 'options')}{kind}"
                )
            position = names.index(full)
            named.append((full, value))
        return self._with_files(named)

    def _edit(self, command: str, target: str, found: list[Token]) -> None:
        kind, dot, _ = target.lower().partition(".")
        if not dot:
            kind = self.context.ActiveClass.ActiveClassName.lower() if self.context.NumCircuits else ""
        kind = "vsource" if kind == "circuit" else kind
        if kind not in _vocabulary("classes"):
            raise ModelError(f"'{target or command}' does not name an element of a class that OpenDSS has")
        kept = []
        for name, value in self._named(found, kind):
            if name in _LIBRARIES and _bare(value).lower() != "none":
                raise ModelError(f"{name} would run the program library {value}; use one of OpenDSS's own models")
            saves = name == "action" and (kind.endswith("shape") or kind in ("monitor", "energymeter"))
            if name == "debugtrace" or (saves and _bare(value).lower()[0] not in "nrc"):
                self.skipped[f"{name}={value}"] = None
            elif name != "memorymapping":
                kept.append((name, self._quoted(_bare(value)) if name.endswith("file") else value))
        if target and not dot:
            target = f"{kind}.{target}"
        if target and tokens(target) != [("", target)]:
            if '"' in target:
                raise ModelError(f"OpenDSS cannot read the name {target}")
            target = f'"{target}"'
        self.send(f"{command} {target} {_join(kept)}")

    def _set(self, command: str, found: list[Token]) -> None:
        kept = []
        for name, value in self._named(found, "options"):
            if name == "datapath":
                self._enter(_bare(value))
            elif name == "mode":
                self.mode = _bare(value).lower()
            elif name not in _REPORT_OPTIONS:
                kept.append((name, value))
        if kept:
            self.send(f"set {_join(kept)}")
        if command == "solve" and self.mode.startswith("s"):
            self.send("solve")
        elif command == "solve":
            self.skipped["solve (other than a snapshot)"] = None
