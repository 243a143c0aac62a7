"""The templates, scripts and styles that pages are made of."""

import base64
import hashlib
from functools import cache
from importlib.resources import files
from typing import Any


def asset(name: str, package: str = "cosim.report") -> str:
    """Return a file from a package's assets."""
    return (files(package) / "assets" / name).read_text(encoding="utf-8")


@cache
def plotly_script() -> str:
    """Return plotly.js, as the installed plotly package ships it."""
    return (files("plotly") / "package_data" / "plotly.min.js").read_text(encoding="utf-8")


def render(template: str, package: str = "cosim.report", /, **values: Any) -> str:
    """Fill in a template. Every value is escaped, unless the template marks it safe."""
    import jinja2

    options: dict[str, Any] = {"trim_blocks": True, "lstrip_blocks": True, "undefined": jinja2.StrictUndefined}
    return jinja2.Environment(autoescape=True, **options).from_string(asset(template, package)).render(values)


def content_policy(scripts: list[str], connect: str = "'none'") -> str:
    """Return the policy under which a browser runs these scripts and no other, and loads nothing."""
    digests = [base64.b64encode(hashlib.sha256(script.encode()).digest()).decode() for script in scripts]
    allowed = " ".join(f"'sha256-{digest}'" for digest in digests)
    return (
        f"default-src 'none'; script-src {allowed}; style-src 'unsafe-inline'; img-src data:; connect-src {connect}; "
        "base-uri 'none'; form-action 'none'"
    )


def chart_script(*own: str) -> str:
    """Return the script of a page with charts: what all such pages share, and then its own parts."""
    return "\n".join(['"use strict";', *map(asset, ("time.js", "traces.js", "charts.js")), *own])
