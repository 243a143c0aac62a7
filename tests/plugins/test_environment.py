import runpy

import numpy as np
import pytest

import cosim
from cosim import Controller, Input, InputError, Output, RunError

gymnasium = pytest.importorskip("gymnasium")

SCENARIO = {
    "start": "2024-06-21T12:00:00",
    "duration": "20 s",
    "every": "1 s",
    "seed": 5,
    "components": {
        "feeder": {"type": "feeder", "network": "ieee13"},
        "pv": {
            "type": "solar",
            "feeder": "feeder",
            "at": ["675.1", "611.3"],
            "rating_kva": 200,
            "cloud_cover": 0.5,
            "cloud_time": "3 s",
            "inputs": {"available_pu": 0.5},
        },
        "price": {"type": "series", "values": {"12:00:00": 0.0, "12:00:06": 0.5}},
        "modem": {"type": "link", "delay": "1.5 s", "loss": 0.3},
    },
    "events": [{"at": "4.5 s", "set": {"feeder.inputs.load_scale": 0.5}}],
}


def make(**changes):
    arguments = {"observe": ["pv.v_pu", "price.value"], "control": {"pv.q_set_kvar": (-64, 64)}}
    return cosim.make_env(SCENARIO, **{**arguments, "reward": "-feeder.loss_kw", **changes})


def policy(observation):
    return np.clip(8 * (1 - observation[:2]) - observation[2], -1, 1)


def play(env, **reset):
    observation, first = env.reset(**reset)
    rewards, ended = [], False
    while not ended:
        observation, reward, terminated, ended, info = env.step(policy(observation))
        assert not terminated
        rewards.append(reward)
    return rewards, first | info


class Twin(Controller):
    v_pu = Input("pu")
    price = Input("", size=1)
    q_set_kvar = Output("kvar")

    def step(self, now):
        self.q_set_kvar = 64 * policy(np.concatenate([self.v_pu, self.price]))


@pytest.mark.filterwarnings("ignore:.*infinity")  # observations have no bounds
def test_gymnasiums_own_check():
    from gymnasium.utils.env_checker import check_env

    env = make()
    check_env(env, skip_render_check=True)
    assert env.observation_labels == ["pv.v_pu[675.1]", "pv.v_pu[611.3]", "price.value[0]"]
    assert env.action_labels == ["pv.q_set_kvar[675.1]", "pv.q_set_kvar[611.3]"]


@pytest.mark.parametrize("keys", [{}, {"every": "3 s"}, {"every": "2 s", "via": "modem"}])
def test_an_agent_equals_a_controller_in_its_place(keys, here):
    _, info = play(make(output="episodes", **keys), seed=9)
    twin = {"type": Twin, "controls": "pv", "inputs": {"price": "price.value"}, **keys}
    expected, episode = cosim.run(SCENARIO, seed=9, set={"components.agent": twin}), cosim.load(info["recording"])
    for signal in ("feeder.v_pu", "pv.q_kvar"):
        assert episode[signal].equals(expected[signal])
    assert info["summary"]["feeder"] == expected.summary["feeder"]


def test_rewards_are_means_over_the_time_that_an_action_holds():
    rewards, info = play(make(every="3 s"), seed=5)
    seconds = [3, 3, 3, 3, 3, 3, 2]
    assert -np.dot(rewards, seconds) / 3600 == pytest.approx(info["summary"]["feeder"]["loss_kwh"], rel=1e-12)


def test_seeds():
    env, other = make(), make()
    assert env.reset()[1]["seed"] != other.reset()[1]["seed"], "or parallel environments would all be the same"
    first, second = play(env, seed=5), play(env)
    assert first[1]["seed"] == 5
    assert first[0] != second[0]
    assert play(env, seed=second[1]["seed"])[0] == second[0]
    assert [play(other, seed=5)[0], play(other)[0]] == [first[0], second[0]]
    with pytest.raises(InputError, match=r"reset\(seed="):
        env.reset(options={"set": {"seed": 1}})


def test_an_episodes_overrides_cannot_cut_the_agent_off():
    env = make(observe=["pv.q_kvar"])
    env.reset(seed=1, options={"set": {"pv.inputs": {"available_pu": 0.1}}})
    assert list(env.step([1, -0.5])[0]) == [64, -32]
    with pytest.raises(InputError, match="two writers"):
        env.reset(options={"set": {"pv.inputs.q_set_kvar": 0}})


@pytest.mark.parametrize(("value", "message"), [(None, "not None"), (np.ones(2), "one number"), (np.nan, "is nan")])
def test_a_reward_that_is_no_number_is_an_error(value, message):
    env = make(reward=lambda _: value)
    env.reset(seed=1)
    with pytest.raises(RunError, match=f"12:00:00.*the reward .*{message}"):
        env.step([0, 0])


def test_a_notice_in_mid_episode_is_given_once(caplog):
    class Talker(cosim.Component):
        def advance(self, now):
            if now == 1:
                self.notice("mind the gap")

    env = make(set={"components.talker": {"type": Talker}, "duration": "3 s"})
    for seed in range(3):
        play(env, seed=seed)
    assert caplog.text.count("mind the gap") == 1


def test_a_reset_does_not_read_the_feeder_again(monkeypatch):
    env = make()
    monkeypatch.setattr("cosim.components.grid.dss_solver.read_dss", lambda *_: pytest.fail("it was read again"))
    assert len(play(env, seed=1, options={"set": {"duration": "5 s"}})[0]) == 5
    assert len(play(env, seed=2)[0]) == 20


def test_actions_span_their_limits_and_are_clipped():
    control = {"pv.q_set_kvar": ("-pv.q_max_kvar", [10, 20]), "pv.inputs.p_limit_kw": (0, 30)}
    env = make(observe=["pv.q_max_kvar", "pv.q_kvar", "pv.p_kw"], control=control, set={"pv.cloud_cover": 0})
    on_offer = env.reset(seed=5)[0][0]
    np.testing.assert_allclose(env.step([-1, 7, 0, -1])[0][2:], [-on_offer, 20, 15, 0])


def test_episodes_replay_with_no_agent_whatever_is_recorded(here):
    env = make(output=here, set={"record": {"every": "7 s", "precision": "single", "exclude": ["agent"]}})
    whole = cosim.load(play(env, seed=5)[1]["recording"])
    cut = env.reset()[1]["recording"]
    for _ in range(8):
        env.step([0.1, 1 / 3])
    env.close()
    assert (whole.status, cosim.load(cut).status) == ("complete", "interrupted")
    for recording in (whole, cosim.load(cut)):
        assert cosim.replay(recording).difference(recording) is None


def test_bad_actions_do_not_end_the_episode_and_a_failed_run_does():
    env = make(control={"feeder.source_pu": (0.0, 1.0)})
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step([1])
    env.reset(seed=5)
    with pytest.raises(ValueError, match=r"NaN for feeder\.source_pu"):
        env.step([np.nan])
    with pytest.raises(ValueError, match="shape"):
        env.step([1, 1])
    assert env.step([1])[1] < 0
    env = make(control={"pv.q_set_kvar": (-1e6, 1e6)}, set={"pv.rating_kva": 1e6, "pv.inputs.available_pu": 0})
    env.reset(seed=5)
    with pytest.raises(RunError, match="'feeder' failed"):
        env.step([-1, -1])
    env.reset()
    assert env.step([0, 0])[1] < 0


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"observe": ["pv.v_puu"]}, "^observe: .*did you mean 'v_pu'"),
        ({"observe": ["pvv.v_pu"]}, "^observe: .*did you mean 'pv'"),
        ({"observe": ["pv"]}, "a component and its port"),
        ({"control": {"pv.q_kvar": (0, 1)}}, "^control: .*not an input"),
        ({"control": {"pv.q_set_kvar": 5}}, "pair of limits"),
        ({"control": {"pv.q_set_kvar": (0, np.inf)}}, "finite"),
        ({"control": {"pv.q_set_kvar": (0, [1, 2, 3])}}, "3 values for 2"),
        ({"control": {"pv.q_set_kvar": (0, "pv.p_kw")}}, "cannot convert kW to kvar"),
        ({"control": {"pv.available_pu": (0, 1)}}, "two writers"),
        ({"set": {"components.rule": {"type": "volt_var", "controls": "pv"}}}, "two writers"),
        ({"reward": "feeder.los_kw"}, "^reward: .*did you mean 'loss_kw'"),
        ({"set": {"seed": 3}}, r"reset\(seed="),
        ({"every": "soon"}, "^every: "),
        ({"via": "pv"}, "^via: "),
    ],
)
def test_bad_arguments_are_refused_when_it_is_made(changes, message):
    with pytest.raises(InputError, match=message):
        make(**changes)


def test_an_episode_of_another_size_and_an_agent_with_no_environment_are_refused():
    with pytest.raises(InputError, match="2 observations and 1 actions"):
        make().reset(options={"set": {"pv.at": "675.1"}})
    with pytest.raises(InputError, match=r"only cosim\.make_env"):
        cosim.run(SCENARIO, set={"components.agent": {"type": "agent"}})


def test_the_example_learns_a_policy_that_beats_no_control(checkout):
    example = runpy.run_path(checkout / "examples/learn_voltage.py")
    (reward, minutes), (idle_reward, idle_minutes) = map(
        example["judge"], (example["learn"](generations=4), np.zeros(3))
    )
    assert reward > idle_reward
    assert minutes < idle_minutes
