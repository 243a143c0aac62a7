"""The manual's examples run as written, and its links lead somewhere."""

import re
from pathlib import Path

import pytest

import cosim

ROOT = Path(__file__).resolve().parents[2]


def test_the_first_scenario_shows_that_control_helps(follow):
    follow("first-scenario.md")
    without, controlled = (cosim.load(name).summary["feeder"] for name in ("uncontrolled.h5", "controlled.h5"))
    assert controlled["outside_band_node_minutes"] < without["outside_band_node_minutes"] / 10


@pytest.mark.parametrize(
    ("page", "printed"),
    [
        ("time.md", "lateness_p99_ms"),
        ("scenarios.md", "is ready"),
        ("recordings.md", "bit for bit"),
        ("commands.md", "complete"),
    ],
)
def test_examples_run(follow, page, printed):
    assert printed in follow(page)


def test_the_controller_in_the_readme_lowers_the_voltage(follow):
    highest = [float(value) for value in re.findall(r"^\d{4}-.* (1\.\d+)$", follow("../README.md", ["python"]), re.M)]
    uncontrolled = cosim.run("ieee13-overvoltage", set={"control.enabled": False})["pv.v_pu"].max(axis=None)
    assert highest[-2] == highest[-1] < uncontrolled


def test_links_lead_to_files_and_headings():
    pages, broken = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))], []
    for page in pages:
        prose = re.sub(r"```.*?```|`[^`\n]*`", "code", page.read_text(encoding="utf-8"), flags=re.S)
        for target, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", prose):
            file = page.parent / target if target else page
            headings = (
                re.findall(r"^#+ (.*)", file.read_text(encoding="utf-8"), re.M) if anchor and file.is_file() else []
            )
            slugs = [re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings]
            if not file.exists() or (anchor and anchor not in slugs):
                broken.append(f"{page.name}: {target}#{anchor}")
    assert broken == []
    assert [page.name for page in pages[1:] if f"docs/{page.name}" not in pages[0].read_text(encoding="utf-8")] == []
