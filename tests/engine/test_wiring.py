"""What reaches an input: units, sizes, labels, defaults, events and forecasts."""

import numpy as np
import pytest

import cosim
from cosim import Component, Controller, Input, InputError, Output, PerDevice, RunError, Simulation, State


class Source(Component):
    names: list[str] = ["a"]
    values: PerDevice = 1.0
    unit: str = "kW"
    out = Output()

    def setup(self):
        self.labels = self.names
        self.declare("out", unit=self.unit)

    def advance(self, now):
        self.out = self.each("values")

    def preview(self, port, edges_ns):
        return np.outer(edges_ns[:-1] / 1e9, self.each("values"))


class Fleet(Component):
    names: list[str] = ["x", "y"]
    at: list[str] | None = None
    p_set_kw = Input("kW", 7.0)
    q_set_kvar = Input("kvar", 0.0)
    p_kw = Output("kW")

    def setup(self):
        self.labels, self.nodes = self.names, self.at

    def apply(self, now):
        self.p_kw = self.p_set_kw


class Count(Controller):
    p_kw = Input("kW")
    p_set_kw = Output("kW")

    def step(self, now):
        self.p_set_kw = np.arange(len(self.p_kw))


def first(scenario):
    simulation = Simulation(scenario)
    simulation.step()
    return simulation


def fed(scenario, source, **fleet):
    tables = {"s": {"type": Source} | source, "f": {"type": Fleet, "inputs": {"p_set_kw": "s.out"}} | fleet}
    return list(first(scenario(**tables))["f.p_kw"])


def test_scalars_broadcast_and_units_convert(scenario):
    assert fed(scenario, {"values": 2, "unit": "MW"}) == [2000, 2000]


@pytest.mark.parametrize(
    ("names", "at", "expected"),
    [
        (["y", "z", "x"], None, [3, 1]),
        (["y", "x"], None, [2, 1]),
        (["m", "n"], None, [1, 2]),
        (["n1", "n2", "n3"], ["n3", "n3"], [3, 3]),
    ],
)
def test_vectors_match_by_label_node_or_position(scenario, names, at, expected):
    assert fed(scenario, {"names": names, "values": [1, 2, 3][: len(names)]}, at=at) == expected


def test_vectors_that_do_not_match_are_refused(scenario):
    with pytest.raises(InputError, match=r"'s.out' has 3 values and 'f.p_set_kw' takes 2.*has no 'y'"):
        fed(scenario, {"names": ["x", "b", "c"]})


@pytest.mark.parametrize("unit", ["kvar", "kWh", "kVA", "", "dB"])
def test_units_of_other_things_are_refused(scenario, unit):
    with pytest.raises(InputError, match=r"f.inputs.p_set_kw: 's.out' does not fit 'f.p_set_kw': cannot convert"):
        fed(scenario, {"unit": unit})


@pytest.mark.parametrize(
    ("source", "target", "value", "expected"),
    [("degF", "degC", 212, 100), ("$/MWh", "currency/kWh", 50, 0.05), ("%", "pu", 60, 0.6), ("MVAr", "kvar", 1, 1e3)],
)
def test_unit_conversion(source, target, value, expected):
    scale, offset = cosim.unit_conversion(source, target)
    assert scale * value + offset == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(("given", "expected"), [(None, [7, 7]), (3, [3, 3]), ([1, 2], [1, 2]), ("2 MW", [2e3, 2e3])])
def test_defaults_and_constants(scenario, given, expected):
    assert list(first(scenario(f={"type": Fleet, "inputs": {"p_set_kw": given}}))["f.p_kw"]) == expected


def test_one_controller_for_several_fleets(scenario):
    simulation = first(
        scenario(f={"type": Fleet}, g={"type": Fleet, "names": ["x"]}, c={"type": Count, "controls": ["g", "f"]})
    )
    assert simulation.labels("c.p_set_kw") == ["g:x", "f:x", "f:y"]
    assert (list(simulation["g.p_kw"]), list(simulation["f.p_kw"])) == ([0], [1, 2])


def test_a_controller_without_controls_takes_its_size_from_its_wires(scenario):
    class Total(Controller):
        p_kw = Input("kW")
        sum_kw = Output("kW", size=1)

        def step(self, now):
            self.sum_kw = self.p_kw.sum()

    simulation = first(
        scenario(
            f={"type": Fleet, "inputs": {"p_set_kw": "c.p_set_kw"}},
            c={"type": Count, "inputs": {"p_kw": 0}},
            s={"type": Source, "values": 0.01, "unit": "MW"},
            t={"type": Total, "inputs": {"p_kw": ["f.p_kw", "s.out"]}},
        )
    )
    assert list(simulation["f.p_kw"]) == [0, 1]
    assert simulation.labels("t.p_kw") == ["f:x", "f:y", "s:a"]
    assert list(simulation["t.sum_kw"]) == [7 + 7 + 10]  # the fleet's default, from before the first command


def test_an_input_has_one_writer_but_a_fleet_may_have_two_controllers(scenario):
    class Reactive(Controller):
        q_set_kvar = Output("Mvar")

        def step(self, now):
            self.q_set_kvar = 1

    tables = {"f": {"type": Fleet}, "c": {"type": Count, "controls": "f"}}
    assert list(first(scenario(**tables, d={"type": Reactive, "controls": "f"}))["f.q_set_kvar"]) == [1000, 1000]
    with pytest.raises(InputError, match=r"'f.p_set_kw' has two writers, 'd.p_set_kw' and 'c.p_set_kw'"):
        Simulation(scenario(**tables, d=tables["c"]))
    with pytest.raises(InputError, match="two writers"):
        Simulation(scenario(**tables, events=[{"at": "1 s", "set": {"f.inputs.p_set_kw": 1}}]))


def test_a_command_that_fits_no_input_is_refused(scenario):
    class Typo(Controller):
        p_setkw = Output("kW")

        def step(self, now):
            pass

    with pytest.raises(InputError, match=r"no input 'p_setkw' to command; did you mean 'p_set_kw'"):
        Simulation(scenario(f={"type": Fleet}, c={"type": Typo, "controls": "f"}))


def test_disabled_components_leave_defaults_and_a_notice(scenario):
    recording = cosim.run(
        scenario(
            s={"type": Source, "enabled": False},
            f={"type": Fleet, "inputs": {"p_set_kw": "s.out"}},
            g={"type": "not even installed", "enabled": False},
            c={"type": Count, "controls": "g"},
        )
    )
    assert list(recording.components) == ["f"]
    assert (recording["f.p_kw"] == 7).all(axis=None)
    assert list(recording.log.kind) == ["notice", "notice"]


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (lambda self: setattr(self, "p_set_kw", [1, np.nan]), r"'p_set_kw' is NaN for 'y'"),
        (lambda self: setattr(self, "p_set_kw", np.ones(3)), r"'p_set_kw' takes one value or 2 .* not shape \(3,\)"),
        (lambda self: setattr(self, "p_kw", 1), "inputs are read-only"),
        (lambda self: self.p_kw.fill(1), "read-only"),
    ],
)
def test_a_bad_command_names_controller_port_and_time(scenario, body, message):
    class Bad(Count):
        def step(self, now):
            if now == 2:
                body(self)

    with pytest.raises(RunError, match=rf"'c' failed at 2024-06-21 00:00:02.*2 s into the run.*{message}"):
        cosim.run(scenario(f={"type": Fleet}, c={"type": Bad, "controls": "f"}))


def test_on_error_hold_keeps_the_last_command(scenario):
    class Flaky(Count):
        def step(self, now):
            self.p_set_kw = np.nan if now == 3 else now
            1 / (now - 2)

    tables = {"f": {"type": Fleet}, "c": {"type": Flaky, "controls": "f", "on_error": "hold"}}
    recording = cosim.run(scenario("5 s", **tables))
    assert list(recording["f.p_kw"]["x"]) == [0, 1, 1, 1, 4]
    assert recording.summary["c"] == {"errors_held": 2}
    assert list(recording.log.kind) == ["error", "notice", "error"]


def test_events_change_inputs_and_parameters_at_their_exact_time(scenario):
    class Scale(Controller):
        gain: float = 1.0
        q_set_kvar = Output("kvar")

        def step(self, now):
            self.q_set_kvar = self.gain

    events = [
        {"at": "2024-06-21T00:00:01.5", "set": {"f": {"inputs": {"p_set_kw": [1, 2]}}, "c.gain": 3}},
    ]
    recording = cosim.run(scenario(f={"type": Fleet}, c={"type": Scale, "controls": "f"}, events=events))
    assert list(recording["f.p_kw"]["y"]) == [7, 7, 2, 2]
    assert list(recording["c.q_set_kvar"]["x"]) == [1, 1, 3]
    assert list(recording.log.message) == ["c.gain = 3", "f.inputs.p_set_kw = [1, 2]"]


def test_an_event_that_could_have_no_effect_is_refused(scenario):
    with pytest.raises(InputError, match=r"events\[1\].set.s.values: cannot change during a run"):
        Simulation(scenario(s={"type": Source}, events=[{"at": "1 s", "set": {"s.values": 2}}]))


def test_a_controller_sees_the_future_only_when_the_scenario_says_so(scenario):
    class Planner(Controller):
        forecast: str = "persistence"
        load_kw = Input("kW")
        seen = State(record=False)

        def initialize(self):
            self.seen = self.future("load_kw", np.array([0, 2, 4]) * 10**9)[:, 0].tolist()

        def step(self, now):
            pass

    def seen(wire, events=(), **table):
        planner = {"type": Planner, "inputs": {"load_kw": wire}} | table
        return Simulation(scenario(s={"type": Source, "unit": "MW"}, c=planner, events=events)).components["c"].seen

    assert seen("s.out", forecast="perfect") == [0, 2000]
    assert seen(2, [{"at": "1 s", "set": {"c.inputs.load_kw": 4}}], forecast="perfect") == [3, 4]
    with pytest.raises(InputError, match='only with forecast = "perfect"'):
        seen("s.out")


def test_unrecorded_state_keeps_an_inputs_value_not_its_memory(scenario):
    class Change(Controller):
        p_kw = Input("kW")
        last = State(record=False, initial=0.0)
        rise_kw = Output("kW")

        def step(self, now):
            self.rise_kw, self.last = self.p_kw - self.last, self.p_kw

    events = [{"at": "1 s", "set": {"c.inputs.p_kw": 5}}]
    recording = cosim.run(scenario(c={"type": Change, "inputs": {"p_kw": 1}}, events=events))
    assert list(recording["c.rise_kw"].iloc[:, 0]) == [1, 4, 0]


def test_an_input_that_its_component_does_without_cannot_be_set_later(scenario):
    class Thrifty(Fleet):
        def initialize(self):
            self._listens = self.wired("p_set_kw")

    with pytest.raises(InputError, match="give it a value in the scenario"):
        Simulation(scenario(f={"type": Thrifty})).set("f.inputs.p_set_kw", 1)


def test_an_initial_value_of_the_wrong_size_is_bad_input(scenario):
    class Remembering(Count):
        past = State("kW", initial=[1, 2, 3])

    with pytest.raises(InputError, match="the initial value of 'past' should be one number or 2"):
        Simulation(scenario(f={"type": Fleet}, c={"type": Remembering, "controls": "f"}))


@pytest.mark.parametrize(("inputs", "expected"), [({}, 1), ({"p_set_kw": 4}, 4)])
def test_a_component_may_wire_an_input_that_the_scenario_leaves_open(scenario, inputs, expected):
    class Connecting(Fleet):
        def setup(self):
            self.connect("p_set_kw", "s.out")

    recording = cosim.run(scenario(s={"type": Source}, f={"type": Connecting, "inputs": inputs}))
    assert recording["f.p_kw"].iloc[0, 0] == expected
    assert recording.scenario["components"]["f"]["inputs"] == inputs
