"""Derive the public surface and the component reference from the code.

Run as a script, it adds new names to surface.txt (it never removes one) and rewrites docs/components.md.
"""

import importlib
import inspect
import pkgutil
import re
import tomllib
from pathlib import Path

import typer

import cosim
import cosim.components
from cosim.cli import app, provided_command
from cosim.clock import METHODS
from cosim.description import describe
from cosim.discovery import bundled_scenarios, registered
from cosim.document import TOP_LEVEL
from cosim.scenario import Common, EventTable, RecordOptions
from cosim.times import Clock

SURFACE = Path(__file__).with_name("surface.txt")
REFERENCE = Path(__file__).resolve().parents[2] / "docs" / "components.md"
# A planner's comparisons repeat its own figures under the names that the scenario gives them.
QUICK = {"planner": {"compare": None, "max_rounds": 3, "samples": 40}, "network_control": {"iterations": 200}}
INTRODUCTION = """\
# Component reference

Generated from the classes by `tests/release/refresh.py`; `cosim list TYPE` prints the same. The keys that every
component takes are in the [scenario reference](scenarios.md). A parameter of the type "number or list" takes one value
for all devices, or one for each.
"""


def built_in_types():
    points = {
        name: point for name, found in registered().items() for point in found if point.value.startswith("cosim.")
    }
    return {name: describe(point.load()) for name, point in points.items()}


def _signature(name, function):
    yield name
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        if parameter.name not in ("self", "cls") and not parameter.name.startswith("_"):
            place = f" at {position}" if parameter.kind is parameter.POSITIONAL_OR_KEYWORD else ""
            yield f"{name}({parameter.name}){place}"
            if parameter.default is not parameter.empty:
                yield f"{name}({parameter.name}) is optional"


def _exports(module):
    for name in getattr(module, "__all__", ()):
        value, full = getattr(module, name), f"{module.__name__}.{name}"
        if inspect.isfunction(inspect.unwrap(value)):
            yield from _signature(full, value)
        elif inspect.isclass(value):
            yield full
            if inspect.isfunction(vars(value).get("__init__")):
                yield from _signature(full, value.__init__)
            is_type = issubclass(value, cosim.Component) and module is not cosim  # its keys are listed with its type
            documented = re.findall(
                r"^ {4}(\w+): ", inspect.cleandoc(value.__doc__ or "").partition("Attributes:")[2], re.M
            )
            for key in [*vars(value), *([] if is_type else [*inspect.get_annotations(value), *documented])]:
                member = vars(value).get(key)
                if key.startswith("_") or (
                    is_type and (hasattr(cosim.Controller, key) or key in METHODS or not inspect.isfunction(member))
                ):
                    continue
                yield from _signature(f"{full}.{key}", member) if inspect.isfunction(member) else [f"{full}.{key}"]
        else:
            yield full


def figures():
    """The keys of each type's summary, from the first instant of every bundled scenario."""
    for scenario, path in bundled_scenarios().items():
        tables = tomllib.loads(path.read_text(encoding="utf-8"))["components"]
        quick = {
            f"{name}.{key}": value for name in tables for key, value in QUICK.get(tables[name]["type"], {}).items()
        }
        with cosim.Simulation(scenario, set=quick) as simulation:
            simulation.step()
        yield from (
            f"type {tables[name]['type']} figure {key}" for name, own in simulation.summary.items() for key in own
        )


def surface():
    """One line for each thing that a user's program or scenario can depend on."""
    domains = [f"cosim.components.{found.name}" for found in pkgutil.iter_modules(cosim.components.__path__)]
    lines = {f"python {line}" for name in ["cosim", *domains] for line in _exports(importlib.import_module(name))}
    clock = [*Clock.__annotations__, *(key for key in vars(Clock) if not key.startswith("_"))]
    lines |= {f"python cosim.Component.clock.{key}" for key in clock}
    lines |= {f"python cosim.InputError.{key}" for key in vars(cosim.InputError())}
    for name, command in (typer.main.get_command(app).commands | {"train": provided_command("train")}).items():
        lines.add(f"command {name}")
        lines |= {f"command {name} {flag}" for option in command.params for flag in option.opts if flag.startswith("-")}
    tables = {"": TOP_LEVEL, "components.NAME.": Common.model_fields, "events.": EventTable.model_fields}
    lines |= {
        f"key {at}{key}" for at, keys in (tables | {"record.": RecordOptions.model_fields}).items() for key in keys
    }
    lines |= {f"scenario {name}" for name in bundled_scenarios()}
    for name, description in built_in_types().items():
        for key, parameter in description["parameters"].items():
            choices = [choice for choice in parameter["type"].split(" or ") if choice.startswith('"')]
            lines |= {
                f"type {name} parameter {key}",
                *(f"type {name} parameter {key} = {choice}" for choice in choices),
            }
        for kind in ("inputs", "outputs"):
            lines |= {f"type {name} {kind[:-1]} {key} [{port['unit']}]" for key, port in description[kind].items()}
        for key, table in description["tables"].items():
            lines |= {f"type {name} table {key}.{column}" for column in table["columns"].split(", ")}
    return lines | set(figures())


def reference():
    """The text of the component reference."""
    types = built_in_types()
    parts = [INTRODUCTION, " | ".join(f"[{name}](#{name})" for name in types) + "\n"]
    for name, description in types.items():
        parts += [f"## {name}\n", description.pop("doc") + "\n"]
        for title, entries in description.items():
            if entries:
                head = [title[:-1], *("meaning" if key == "doc" else key for key in next(iter(entries.values())))]
                rows = [[f"`{key}`", *entry.values()] for key, entry in entries.items()]
                lines = [[text.capitalize() for text in head], ["---"] * len(head), *rows]
                parts.append("".join("| " + " | ".join(c.replace("|", "\\|") for c in line) + " |\n" for line in lines))
    return "\n".join(parts)


def promised():
    return set(SURFACE.read_text(encoding="utf-8").splitlines()) if SURFACE.exists() else set()


if __name__ == "__main__":
    SURFACE.write_text("".join(f"{line}\n" for line in sorted(promised() | surface())), encoding="utf-8")
    REFERENCE.write_text(reference(), encoding="utf-8")
