"""The two kinds of failure: input that is refused before a run, and a run that cannot go on."""

import difflib
import re
import sysconfig
import traceback
from collections.abc import Iterable
from pathlib import Path

_SLIPS = {
    r"^(Type|Attribute)Error: .*'(Input|Output|State)'": "ports hold values from initialize() on, not yet in setup()",
    r"^ValueError: (assignment destination|output array) is read-only": "to change an input, work on a .copy()",
    r"^ValueError: The truth value of an array": (
        "a port holds a value for each device, so use np.where, np.maximum or np.minimum in place of if, max or min"
    ),
    r"^SystemExit": "a component must not exit; raise cosim.RunError to stop the run",
}


class InputError(Exception):
    """A scenario, file or argument is unusable. The command line exits with status 2.

    A component's `setup` raises it with the parameter at fault as `key`; the engine adds the file and the component.
    `problems` lists every message.
    """

    def __init__(self, *problems: str, key: str | None = None) -> None:
        super().__init__(*problems)
        self.problems = list(problems)
        self.key = key

    def __str__(self) -> str:
        if len(self.problems) == 1:
            return self.problems[0]
        return "\n".join([f"{len(self.problems)} problems:", *(f"  - {problem}" for problem in self.problems)])


class RunError(Exception):
    """A run failed after it began. The engine adds the component and the time; the command line exits with status 1."""


def suggest(name: str, valid: Iterable[str]) -> str:
    """Return the end of a message about an unknown `name`: the nearest valid name, or the choices."""
    choices = list(dict.fromkeys(valid))
    folded = {choice.lower(): choice for choice in choices}
    # A name that lacks only its unit or its file extension is nearer than one that merely looks alike.
    longer = [choice for choice in folded if choice.startswith((f"{name.lower()}_", f"{name.lower()}.toml"))]
    alike = difflib.get_close_matches(name.lower(), folded, n=1, cutoff=0.6)
    nearest = longer if len(longer) == 1 and name.lower() not in folded else alike or longer
    if nearest:
        return f"did you mean '{folded[nearest[0]]}'?"
    if not choices:
        return "there are none"
    more = f" and {len(choices) - 20} more" if len(choices) > 20 else ""
    return f"choose from {', '.join(choices[:20])}{more}"


def explain(error: BaseException) -> str:
    """Describe an exception raised inside a component by its message and the author's own line."""
    if isinstance(error, InputError | RunError):
        text = str(error)
    elif isinstance(error, SyntaxError):
        return f"{error.msg}\n  {error.filename}, line {error.lineno}: {(error.text or '').strip()}"
    else:
        text = f"{type(error).__name__}: {error}".removesuffix(": ")
        text += next((f"; {fix}" for pattern, fix in _SLIPS.items() if re.search(pattern, text)), "")
    engine = Path(__file__).parent
    libraries = [Path(sysconfig.get_path(name)) for name in ("stdlib", "purelib", "platlib")]
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if not Path(frame.filename).is_relative_to(engine) and not frame.filename.startswith(("<frozen", "<string"))
    ]
    own = [frame for frame in frames if frame.line and not any(map(Path(frame.filename).is_relative_to, libraries))]
    # An error of our own types raised by a component is a finished message, which a source line would only clutter.
    if not frames or isinstance(error, InputError | RunError):
        return text
    frame = own[-1] if own else frames[0]
    return f"{text}\n  {frame.filename}, line {frame.lineno}, in {frame.name}: {frame.line}"
