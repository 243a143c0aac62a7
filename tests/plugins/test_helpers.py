import random

import numpy as np
import pytest

import cosim
from cosim import Controller, Input, InputError, Output, PerDevice, RunError, State


class Integral(Controller):
    gain: PerDevice = 1.0
    v_pu = Input("pu")
    bias_kvar = Input("kvar", 0.0)
    q_set_kvar = Output("kvar")
    total = State("kvar")
    time_s = Output("s", size=1)

    def setup(self):
        self._gain = self.each("gain")

    def step(self, now):
        self.total += self._gain * (1 - self.v_pu)
        self.q_set_kvar, self.time_s = self.total + self.bias_kvar, now


def test_one_step_gives_one_value_per_element():
    outputs = cosim.step_controller(Integral, {"v_pu": [0.5, 2.0]}, {"gain": [2, 3]})
    np.testing.assert_array_equal(outputs["q_set_kvar"], [1, -3])


def test_steps_keep_state_and_hold_inputs():
    steps = [{"v_pu": 0.5, "bias_kvar": 10}, {}, {"v_pu": [1.0, 3.0]}]
    outputs = cosim.step_controller(Integral, steps, every="5 s")
    np.testing.assert_array_equal(outputs["total"], [[0.5, 0.5], [1, 1], [1, -1]])
    np.testing.assert_array_equal(outputs["q_set_kvar"], outputs["total"] + 10)
    np.testing.assert_array_equal(outputs["time_s"], [[0], [5], [10]])


def test_ports_made_in_setup_complex_inputs_and_seeds():
    class Late(Controller):
        def setup(self):
            self.declare("h", Input("", dtype=complex, size="any"))
            self.declare("p_kw", Output("kW"), labels=["a", "b"])

        def step(self, now):
            self.p_kw = [abs(self.h).sum(), self.rng.random()]

    first, again, other = (cosim.step_controller(Late, {"h": [3 + 4j, 1j, 0]}, seed=s)["p_kw"] for s in (1, 1, 2))
    assert first[0] == 6
    assert first[1] == again[1] != other[1]


def test_the_contracts_controller_by_its_file(contract):
    outputs = cosim.step_controller(f"{contract / 'droop.py'}:Droop", {"v_pu": [0.95, 1.5], "q_max_kvar": 80})
    np.testing.assert_allclose(outputs["q_set_kvar"], [40, -80])


@pytest.mark.parametrize(
    ("inputs", "parameters", "message"),
    [
        ({"v_puu": 1}, {}, "did you mean 'v_pu'"),
        ({}, {}, "v_pu: is not wired"),
        ({"v_pu": 1}, {"gian": 1}, "did you mean 'gain'"),
        ({"v_pu": [1, 1], "bias_kvar": [1, 2, 3]}, {}, "2 values"),
        ({"v_pu": [[1], [1]]}, {}, "give a dict each"),
        ([{"v_pu": 1}, {"bias_kvar": 1}], {}, "first given in step 2"),
        ([{"v_pu": [1, 1]}, {"v_pu": [1, 1, 1]}], {}, "2 values in one step and 3"),
        ([], {}, "empty"),
    ],
)
def test_bad_steps_are_refused(inputs, parameters, message):
    with pytest.raises(InputError, match=message):
        cosim.step_controller(Integral, inputs, parameters)


def test_a_nan_command_fails_as_it_would_in_a_run():
    with pytest.raises(RunError, match="'q_set_kvar' is NaN"):
        cosim.step_controller(Integral, {"v_pu": np.nan})


def check(kind, count=3, **keys):
    pv = {"type": "solar", "count": count, "rating_kva": [100, 200, 300][:count], "inputs": {"available_pu": 0.6}}
    components = {"pv": pv, "control": {"type": kind, "controls": "pv", **keys}}
    scenario = {"start": "2024-06-21T12:00:00", "duration": "10 s", "every": "1 s", "components": components}
    return cosim.check_component({**scenario, "record": {"include": ["pv.p_kw"]}}, "control")


class Base(Controller):
    q_max_kvar = Input("kvar")
    q_set_kvar = Output("kvar")

    def step(self, now):
        self.q_set_kvar = self.rng.random()


class Unseeded(Base):
    def step(self, now):
        self.q_set_kvar = random.SystemRandom().random()


class Forgetful(Base):
    def step(self, now):
        self.q_set_kvar = self.calls = getattr(self, "calls", 0) + 1


class Secretive(Base):
    def initialize(self):
        self._counter = iter(range(100))

    def step(self, now):
        self.q_set_kvar = next(self._counter)


class ForThree(Base):
    def step(self, now):
        self.q_set_kvar = self.q_max_kvar * [0.1, 0.2, 0.3]


class ForOne(Base):
    def step(self, now):
        self.q_set_kvar = 1.0 if self.q_max_kvar > 10 else 0.0


class Wordy(Base):
    def summary(self):
        return {"q_kvar": self.q_set_kvar}


@pytest.mark.parametrize(
    ("kind", "count", "message"),
    [
        (Unseeded, 3, r"same seed differ.*control.q_set_kvar.*self\.rng"),
        (Forgetful, 3, r"calls = State\(record=False\)"),
        (Secretive, 3, "resumed run differs.*12:00:01"),
        (ForThree, 3, "works with 3 but not with 1 element"),
        (ForOne, 1, "works with 1 but not with 3 elements"),
        (Wordy, 3, "'q_kvar' holds several values"),
    ],
)
def test_each_broken_promise_is_caught(kind, count, message):
    with pytest.raises(AssertionError, match=message):
        check(kind, count)


def test_a_sound_controller_passes_every_check():
    lines = check(Integral, gain=[1, 2, 3]) + check(Base)
    assert len(lines) == 8
    assert not any("not checked" in line for line in lines)


def test_a_component_may_say_that_it_cannot_checkpoint():
    class Honest(Secretive):
        no_checkpoint = "it talks to a real inverter"

    assert "checkpoints: not checked, as it talks to a real inverter" in check(Honest)


def test_an_unknown_component_is_bad_input():
    with pytest.raises(InputError, match="did you mean 'control'"):
        cosim.check_component("ieee13-overvoltage", "contrl")


class Cheapest(cosim.Controller):
    prices = cosim.Input(size="any")
    p_max_kw = cosim.Input("kW")
    p_set_kw = cosim.Output("kW")

    def step(self, now):
        self.p_set_kw = self.p_max_kw * (self.prices.argmin() == now)


def test_an_input_with_a_size_of_its_own_does_not_set_the_number_of_devices():
    steps = ({"prices": [3, 1, 2, 4], "p_max_kw": [7, 11]} for _ in range(2))
    assert cosim.step_controller(Cheapest, steps)["p_set_kw"].tolist() == [[0, 0], [7, 11]]


def test_arguments_of_the_wrong_kind_get_the_fix():
    for inputs, message in (([1, 2], "a list with one for each step"), ({"prices": [1, [2]]}, "a list of numbers")):
        with pytest.raises(cosim.InputError, match=message):
            cosim.step_controller(Cheapest, inputs)
    with pytest.raises(cosim.InputError, match="the name that the component has"):
        cosim.check_component("ieee13-overvoltage", Cheapest)
