"""The page on charging runs as written, and shows what it says."""

import re
import tomllib

import pytest

import cosim


def test_the_examples_charge_cars(follow, checkout, here):
    page = (checkout / "docs/charging.md").read_text("utf-8")
    (here / "export.csv").write_text(re.search(r"```csv\n(.*?)```", page, re.S)[1])
    follow("charging.md")
    assert cosim.load("laxity.h5").summary["ev"]["delivered_kwh"] == pytest.approx(70)
    visits = cosim.load("uncontrolled.h5")["ev.visits"]
    assert visits["port"][visits["outcome"] == "unmet"].tolist() == ["B"]

    whole, *fragments = re.findall(r"```toml\n(.*?)```", page, re.S)
    assert len(fragments) == 3
    for fragment in fragments:
        scenario = tomllib.loads(whole)
        scenario["components"] |= tomllib.loads(fragment)["components"]
        assert cosim.run(scenario).summary["ev"]["delivered_kwh"] > 50
