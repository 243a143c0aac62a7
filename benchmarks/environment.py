"""Steps per second of the Gymnasium environment on IEEE 123, and the time of a seeded reset.

An agent runs a droop rule on 30 inverters while the loads change at every step. The peers are the same rule as a
controller inside the scenario, and a hand-written Gymnasium environment on OpenDSS's fastest route.
"""

import gymnasium
import numpy as np
from altdss import SetterFlags, altdss
from harness import race, report

import cosim
from cosim.components.grid.models import BUNDLED

STEPS, RATING_KVA, SHARE, LIMIT_KVAR, TOLERANCE = 3000, 50.0, 0.6, 32.0, 1e-6
LOAD_SCALE = 0.8 + 0.1 * np.sin(np.arange(STEPS) / 50)
BUSES = {
    1: (1, 7, 9, 10, 11, 19, 20, 28, 33, 37),
    2: (2, 12, 22, 38, 39, 43, 56, 58, 59, 64),
    3: (4, 5, 6, 16, 17, 24, 30, 31, 32, 34),
}
NODES = [f"{bus}.{phase}" for phase, buses in BUSES.items() for bus in buses]


def policy(v_pu):
    return np.minimum(np.maximum(8 * (1.0 - v_pu), -1.0), 1.0)


class Demand(cosim.Component):
    value = cosim.Output(size=1)

    def advance(self, now):
        self.value[0] = LOAD_SCALE[int(now)]


class Droop(cosim.Controller):
    v_pu = cosim.Input("pu")
    q_set_kvar = cosim.Output("kvar")

    def step(self, now):
        self.q_set_kvar = LIMIT_KVAR * policy(self.v_pu)


SCENARIO = {
    "start": "2024-06-21T12:00:00",
    "duration": f"{STEPS} s",
    "every": "1 s",
    "components": {
        "demand": {"type": Demand},
        "feeder": {
            "type": "feeder",
            "network": "ieee123",
            "regulators": "fixed",
            "taps": 0,
            "tolerance": TOLERANCE,
            "inputs": {"load_scale": "demand.value"},
        },
        "pv": {
            "type": "solar",
            "feeder": "feeder",
            "at": NODES,
            "rating_kva": RATING_KVA,
            "inputs": {"available_pu": SHARE},
        },
    },
}


class OnOpenDss(gymnasium.Env):
    """The same problem by hand. Inverters are negative loads, and a reset compiles the model, as is usual."""

    def __init__(self):
        altdss.Settings.AllowChangeDir = False
        self.dss = altdss.NewContext()

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        dss = self.dss
        dss(f'clear\nredirect "{BUNDLED["ieee123"]}"\nset controlmode=off maxiterations=100 tolerance={TOLERANCE}')
        for control in dss.RegControl:
            dss(f"transformer.{control.Transformer_str}.wdg=2 tap=1")
        for number, node in enumerate(NODES):
            power = f"kw={-SHARE * RATING_KVA} kvar=0 status=fixed vminpu=0.5 vmaxpu=1.5"
            dss(f"new load.pv{number} bus1={node} phases=1 kv=2.4018 {power}")
        self.inverters, self.count = dss.Load.batch(re="^pv"), 0
        dss.Solution.LoadMult = LOAD_SCALE[0]
        dss.Solution.Solve()
        order = [label.lower() for label in dss.YNodeOrder()]
        self.watched = np.array([order.index(node) for node in NODES])
        pointer = dss._api_util.ffi.buffer(dss.YMatrix.GetVPointer(), 16 * (dss.NumNodes + 1))
        self.volts = np.frombuffer(pointer, complex)[1:]
        return self.observe(), {}

    def observe(self):
        return np.abs(self.volts[self.watched]) / (4160 / np.sqrt(3))

    def step(self, action):
        self.inverters._set_kvar(-LIMIT_KVAR * action, SetterFlags.AvoidFullRecalc)
        self.dss.Solution.LoadMult, self.dss.YMatrix.LoadsNeedUpdating = LOAD_SCALE[self.count], True
        self.dss.Solution.SolveNoControl()
        self.count += 1
        v_pu = self.observe()
        return v_pu, cost(v_pu), False, self.count == STEPS, {}


def cost(v_pu):
    return -float((v_pu - 1.0) @ (v_pu - 1.0))


def episode(env):
    v_pu, ended = env.reset(seed=1)[0], False
    while not ended:
        v_pu, _, _, ended, _ = env.step(policy(v_pu))
    return v_pu


def as_controller():
    with cosim.Simulation(SCENARIO, set={"components.droop": {"type": Droop, "controls": "pv"}}) as simulation:
        simulation.run()
    return simulation["pv.v_pu"]


if __name__ == "__main__":
    control = {"pv.q_set_kvar": (-LIMIT_KVAR, LIMIT_KVAR)}
    ours = cosim.make_env(SCENARIO, observe=["pv.v_pu"], control=control, reward=lambda run: cost(run["pv.v_pu"]))
    theirs = OnOpenDss()
    assert np.array_equal(episode(ours), as_controller()), "the agent and the controller differ"
    difference = abs(episode(ours) - episode(theirs)).max()
    assert difference < 5 * TOLERANCE, f"the voltages differ from OpenDSS's by {difference:.1e} pu"
    seconds = race({"ours": lambda: episode(ours), "theirs": lambda: episode(theirs), "inside": as_controller})
    resets = race({"ours": lambda: ours.reset(seed=2), "theirs": lambda: theirs.reset(seed=2)}, repeats=15)
    step_s = {side: (seconds[side] - resets[side]) / STEPS for side in resets}
    print(f"IEEE 123 environment: {1 / step_s['ours']:,.0f} steps per second")
    report("IEEE 123, a step of the environment", step_s["ours"], "OpenDSS by hand", step_s["theirs"])
    report("IEEE 123, a seeded reset", resets["ours"], "OpenDSS by hand", resets["theirs"])
    report("IEEE 123, an episode with an agent", seconds["ours"], "the rule as a controller", seconds["inside"])
