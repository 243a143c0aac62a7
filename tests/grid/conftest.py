import numpy as np
import pytest

import cosim
from cosim.components.grid import GridDevice


class Inverters(GridDevice):
    """Injects what it is told to, wherever it has a supply."""

    generates = True
    inverter = True
    kw = cosim.Input("kW", 0.0)
    kvar = cosim.Input("kvar", 0.0)

    def setup(self):
        self.place()

    def apply(self, now):
        self.p_kw, self.q_kvar = self.kw * self.energized, self.kvar * self.energized


@pytest.fixture
def feeder_scenario():
    """Builds a scenario of one feeder and, with `pv`, one fleet of inverters. Each event is (time, key, value)."""

    def build(network, duration="1 s", every="1 s", events=(), pv=None, **feeder):
        components = {"feeder": {"type": "feeder", "network": network, **feeder}}
        if pv is not None:
            components["pv"] = {"type": Inverters, "feeder": "feeder", **pv}
        events = [{"at": at, "set": {key: value}} for at, key, value in events]
        return {
            "start": "2024-01-01T00:00:00",
            "duration": duration,
            "every": every,
            "components": components,
            "events": events,
        }

    return build


class OpenDss:
    """OpenDSS reading a model by itself, with nothing of cosim's in between."""

    def __init__(self, path):
        from dss import dss

        dss.AllowChangeDir = False
        self.context = dss.NewContext()
        self.circuit = self.context.ActiveCircuit
        self(f'redirect "{path}"', "set maxiterations=1000 maxcontroliter=100 tolerance=1e-10", "solve")

    def __call__(self, *commands):
        for command in commands:
            self.context.Text.Command = command

    def inject(self, places, kw, kvar):
        """Add constant-power injections, connected as cosim's places say."""
        for k, place in enumerate(places):
            bus, *nodes = place.split(".")
            self.circuit.SetActiveBus(bus)
            kv, nodes = self.circuit.ActiveBus.kVBase, nodes or [str(n) for n in self.circuit.ActiveBus.Nodes if n < 4]
            if place.count(".") < 2 or nodes[-1] in "04":
                pairs = [(node, "4" if nodes[-1] == "4" else "0") for node in nodes if node not in "04"]
            else:
                pairs = list(zip(nodes, nodes[1:] + nodes[: len(nodes) > 2], strict=False))
            for a, b in pairs:
                power = f"kw={-kw / len(pairs)} kvar={-kvar / len(pairs)}"
                self(f"new load.pv{k}_{a} phases=1 bus1={bus}.{a}.{b} kv={kv} {power} status=fixed")
                self("~ vminpu=0.01 vlowpu=0 vmaxpu=9")

    def v_pu(self, labels):
        return np.array(
            [*map(dict(zip(self.circuit.AllNodeNames, self.circuit.AllBusVmagPu, strict=True)).get, labels)]
        )

    def solve(self, labels, scale):
        self("set controlmode=off", f"set loadmult={scale}", "solve")
        if not self.circuit.Solution.Converged:
            raise ArithmeticError("OpenDSS itself does not converge")
        return self.v_pu(labels)

    def taps(self):
        return [control.TapNumber for control in self.circuit.RegControls]


@pytest.fixture
def opendss():
    return OpenDss


@pytest.fixture
def small_feeder(tmp_path):
    """Writes a 12.47 kV feeder, source - a - b - c, with a load at c, followed by more commands."""

    def write(*more, name="model.dss"):
        lines = [
            "new circuit.small basekv=12.47 bus1=src mvasc3=200 mvasc1=210",
            "new linecode.wire r1=0.3 x1=0.6 r0=0.7 x0=1.9 units=km normamps=200",
            "new transformer.reg buses=[src a] kvs=[12.47 12.47] kvas=[8000 8000] xhl=0.01 %loadloss=0.001",
            "new line.ab bus1=a bus2=b linecode=wire length=3 units=km",
            "new line.bc bus1=b bus2=c linecode=wire length=2 units=km",
            "new load.c bus1=c kv=12.47 kw=2000 kvar=900 vminpu=0.8 vmaxpu=1.2",
            *more,
            "set voltagebases=[12.47 4.16 0.48 0.208]",
            "calcvoltagebases",
        ]
        (tmp_path / name).write_text("\n".join(lines))
        return str(tmp_path / name)

    return write
