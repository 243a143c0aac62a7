import shutil
from contextlib import contextmanager

import pytest

import cosim

PLUGIN = """
import numpy as np

import cosim


class Wave(cosim.Component):
    '''Sines, the last of which has one spike.'''

    count: int = 3
    height: float = 1.0
    noise: float = 0.0
    names: list[str] = []
    spike_s: float = -1.0
    fail_s: float = -1.0
    level = cosim.Output("kW")
    seconds = cosim.Output("s", size=1)

    def setup(self):
        self.labels = self.names or [f"e{k}" for k in range(self.count)]

    def advance(self, now):
        if now == self.fail_s:
            raise ValueError("out of waves")
        self.level = self.height * np.sin(now / 600 + np.arange(len(self.labels)))
        if self.noise:
            self.level += self.noise * self.rng.standard_normal(len(self.labels))
        if now == self.spike_s:
            self.level[-1] = 77.0
            self.log(f"spike at {self.labels[-1]}")
        self.seconds = now

    def summary(self):
        return {"height_kw": self.height, "last": self.labels[-1]}
"""

DISTRICT = {
    "start": "2024-06-21T08:00:00",
    "timezone": "America/Denver",
    "duration": "6 h",
    "every": "2 min",
    "components": {
        "feeder": {"type": "feeder", "network": "ieee13"},
        "pv": {"type": "solar", "feeder": "feeder", "count": 3, "rating_kva": 300, "inputs": {"available_pu": 0.8}},
        "store": {"type": "battery", "feeder": "feeder", "at": "671", "rating_kva": 100, "capacity_kwh": 400}
        | {"inputs": {"p_set_kw": 30}},
        "ev": {"type": "ev_chargers", "feeder": "feeder", "count": 12, "arrivals": {"model": "residential"}},
        "air": {"type": "fading_channel", "count": 3},
        "radio": {"type": "link", "channel": "air", "gain_min_db": -5},
        "rule": {"type": "volt_var", "controls": "pv", "via": "radio"},
    },
    "events": [{"at": "3 h", "set": {"feeder.switches.671-692": "open"}}],
}


@pytest.fixture(scope="session")
def waves(tmp_path_factory):
    """Makes a scenario of one component that no package knows."""
    plugin = tmp_path_factory.mktemp("plugin") / "wave.py"
    plugin.write_text(PLUGIN)

    def scenario(duration="1 h", every="10 s", start="2024-06-21T12:00:00", timezone="Europe/Berlin", **parameters):
        components = {"wave": {"type": f"{plugin}:Wave", **parameters}}
        return {"start": start, "timezone": timezone, "duration": duration, "every": every, "components": components}

    return scenario


@pytest.fixture(scope="session")
def district(tmp_path_factory):
    """Two runs with a component of each domain, with and without voltage control. A switch opens halfway."""
    folder = tmp_path_factory.mktemp("district")
    return [cosim.run(DISTRICT, folder / f"{name}.h5", set={"rule.enabled": name == "on"}) for name in ("on", "off")]


@pytest.fixture(scope="session")
def browser():
    playwright = pytest.importorskip("playwright.sync_api", reason="browser tests need the package playwright")
    path = shutil.which("chromium") or shutil.which("chromium-browser")
    if path is None:
        pytest.skip("browser tests need chromium on PATH")
    quiet = "gpu quic background-networking component-update sync"
    with playwright.sync_playwright() as driver:
        flags = ["--no-first-run", *(f"--disable-{feature}" for feature in quiet.split())]
        launched = driver.chromium.launch(executable_path=path, args=flags)
        yield launched
        launched.close()


@pytest.fixture
def visit(browser):
    """Opens a page, and fails if it logs an error or asks for anything outside its own address."""

    @contextmanager
    def opened(address, width=1280):
        # The browser's zone is no scenario's, so that any use of it shows.
        page = browser.new_page(viewport={"width": width, "height": 900}, timezone_id="Asia/Kathmandu")
        page.set_default_timeout(120_000)
        errors, requests = [], []
        page.on("console", lambda message: message.type == "error" and errors.append(message.text))
        page.on("pageerror", lambda error: errors.append(str(error)))
        page.on("request", lambda request: requests.append(request.url))
        try:
            page.goto(address)
            yield page
        finally:
            page.close()
        assert errors == []
        assert [url for url in requests if not url.startswith((address, "data:"))] == []

    return opened
