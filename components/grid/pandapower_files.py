"""Opens a pandapower network by name or from JSON, without importing or running anything that the JSON names.

pandapower's own reader builds whichever classes a file asks for. Here it only ever sees tables, curves and plain
values: every other object, controllers included, is first reduced to a dictionary of its attributes.
"""

import inspect
import json
import random
import warnings
from typing import Any

from cosim import suggest

from .network import ModelError

Controller = dict[str, Any]  # its attributes, and the name of its class under "class"

_TABLE_KEYS = {
    *("orient", "dtype", "typ", "is_multiindex", "is_multicolumn"),
    *("index_name", "index_names", "column_name", "column_names"),
}
_UNUSED = ("controller", "output_writer", "protection", "bus_geodata", "line_geodata")
_CURVES = ("Characteristic", "SplineCharacteristic", "LogSplineCharacteristic")  # of tap-dependent impedances
_SHORT_NAMES = {f"cigre_{level}": f"create_cigre_network_{level}" for level in ("hv", "mv", "lv")}


def open_network(source: str | bytes, other_names: list[str]) -> tuple[Any, list[Controller]]:
    """The network of that name or in that JSON text, and those of its controllers and relays that are in service."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return _by_name(source, other_names) if isinstance(source, str) else _from_json(source)


def _by_name(name: str, other_names: list[str]) -> tuple[Any, list[Controller]]:
    import pandapower.networks

    makers: dict[str, Any] = {
        key: maker
        for key, maker in inspect.getmembers(pandapower.networks, inspect.isfunction)
        if maker.__module__.startswith("pandapower.networks.") and not key.startswith(("_", "get_"))
        if all(
            p.default is not p.empty or p.kind is p.VAR_KEYWORD for p in inspect.signature(maker).parameters.values()
        )
    }
    makers["ieee57"] = _ieee57
    maker = makers.get(_SHORT_NAMES.get(name, name))
    if maker is None:
        raise ModelError(f"no network is called '{name}'; {suggest(name, [*other_names, *_SHORT_NAMES, *makers])}")
    state = random.getstate()
    random.seed(0)  # some of the Kerber networks draw their cables at random
    try:
        net = maker()
    finally:
        random.setstate(state)
    acting = net.controller.object[net.controller.in_service.astype(bool)]
    return net, [{**vars(controller), "class": type(controller).__name__} for controller in acting]


def _ieee57() -> Any:
    """pandapower's case57 with each tap at the end where the IEEE has it. Its converter swapped most of them."""
    from pandapower.networks import case57

    net = case57()
    tapped = net.trafo.tap_side.notna()
    at_hv = net.trafo.hv_bus.isin((3, 6, 8, 9, 10, 12, 13, 14, 20, 23, 33, 38, 39))
    net.trafo.loc[tapped, "tap_side"] = at_hv[tapped].map({True: "hv", False: "lv"})
    return net


def _from_json(text: bytes) -> tuple[Any, list[Controller]]:
    import pandapower

    try:
        wrapper = json.loads(text)
        tables = _plain(_parsed(wrapper["_object"])) if wrapper.get("_class") == "pandapowerNet" else _plain(wrapper)
        version = tables.get("version", "unknown")
        if not isinstance(tables["bus"], dict):
            raise KeyError("bus")
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        detail = f" ({error})" if isinstance(error, ValueError) else ""
        raise ModelError(f"this is not a network saved by pandapower.to_json{detail}") from None
    try:
        controllers = _controllers(tables.get("controller")) + _controllers(tables.get("protection"))
        kept = {key: table for key, table in tables.items() if key not in _UNUSED}
        saved = {"_module": "pandapower.auxiliary", "_class": "pandapowerNet", "_object": kept}
        # Before version 1.6, tables were plain dictionaries, which pandapower knows by the missing wrapper.
        net = pandapower.from_json_string(json.dumps(saved if "_class" in kept["bus"] else kept), convert=True)
        if not all(hasattr(net[table], "columns") for table in ("bus", "ext_grid", "gen", "line", "load")):
            raise ValueError("its tables are in an unknown form")
        return net, controllers
    except Exception as error:  # whatever pandapower makes of a format that it does not know
        raise ModelError(
            f"the file is from pandapower {version}, and pandapower {pandapower.__version__} cannot open it "
            f"({' '.join(str(error).split())}); save it again with this version, or install that one"
        ) from None


def _parsed(value: Any) -> Any:
    return json.loads(value) if isinstance(value, str) else value


def _plain(value: Any) -> Any:
    """The same data with no instruction left in it but "this is a table" or "this is a curve"."""
    if isinstance(value, list):
        return [_plain(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "_module" not in value or "_class" not in value:
        return {key: _plain(item) for key, item in value.items() if key != "_module"}
    module, kind = str(value["_module"]), str(value["_class"])
    content = value.get("_object", value.get("_state"))
    if module.startswith("pandas") and kind in ("DataFrame", "Series"):
        table = _plain(_parsed(content))
        if "geo" in table.get("columns", ()):  # drawings are of no use here, and are parsed into objects
            for row in table["data"]:
                row[table["columns"].index("geo")] = None
        settings = {key: _plain(item) for key, item in value.items() if key in _TABLE_KEYS}
        home = "pandas.core.frame" if kind == "DataFrame" else "pandas.core.series"
        return {"_module": home, "_class": kind, "_object": json.dumps(table), **settings}
    if module == "numpy" and isinstance(content, str) and kind.startswith(("bool", "float", "int", "uint")):
        return content.lower() == "true" if kind.startswith("bool") else float(content)
    if isinstance(content, str) and content.startswith("{"):
        content = json.loads(content)
    content = _plain(content)
    if kind in _CURVES and isinstance(content, dict):
        return {"_module": "pandapower.control.util.characteristic", "_class": kind, "_object": json.dumps(content)}
    return {**content, "class": kind} if isinstance(content, dict) else content


def _controllers(table: Any) -> list[Controller]:
    if not isinstance(table, dict) or "_object" not in table:
        return []
    split = json.loads(table["_object"])
    rows = [dict(zip(split["columns"], row, strict=True)) for row in split["data"]]
    found = [row.get("object", row.get("controller")) for row in rows if row.get("in_service", True)]
    return [controller if isinstance(controller, dict) else {"class": str(controller)} for controller in found]
