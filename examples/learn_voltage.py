"""Learn a local voltage policy for the inverters of the IEEE 13 feeder, by the cross-entropy method.

Needs the extra `gym`. Run it with: python examples/learn_voltage.py
"""

import numpy as np

import cosim

env = cosim.make_env(
    "ieee13-overvoltage",
    observe=["pv.v_pu"],
    control={"pv.q_set_kvar": ("-pv.q_max_kvar", "pv.q_max_kvar")},
    reward=lambda simulation: -1e4 * np.mean((simulation["feeder.v_pu"] - 1.0) ** 2),
    set={"control.enabled": False, "pv.cloud_cover": 0.4, "duration": "10 min", "every": "10 s"},
)


def play(weights, seed):
    """Return an episode's mean reward and the feeder's figures. Each inverter sees only its own voltage."""
    gain, offset, memory = weights
    voltages, _ = env.reset(seed=seed)
    action, rewards, ended = np.zeros(len(voltages)), [], False
    while not ended:
        action = np.clip(memory * action + 10 * gain * (1.0 - voltages) + offset, -1, 1)
        voltages, reward, _, ended, info = env.step(action)
        rewards.append(reward)
    return np.mean(rewards), info["summary"]["feeder"]


def learn(generations=8, candidates=24, best=6):
    """Start from no control, and move the weights towards the best of some random trials."""
    rng = np.random.default_rng(0)
    mean, spread = np.zeros(3), np.full(3, 0.5)
    for seed in range(generations):
        trials = rng.normal(mean, spread, (candidates, 3))
        scores = [play(weights, seed)[0] for weights in trials]  # one seed, so all meet the same clouds
        elite = trials[np.argsort(scores)[-best:]]
        mean, spread = elite.mean(axis=0), elite.std(axis=0) + 0.05
    return mean


def judge(weights):
    """Return the mean reward and the node-minutes outside the band, on seeds that learning never saw."""
    episodes = [play(weights, seed) for seed in range(100, 110)]
    return np.mean([(reward, figures["outside_band_node_minutes"]) for reward, figures in episodes], axis=0)


if __name__ == "__main__":
    learned = learn()
    print("gain {:.2f}, offset {:.2f}, memory {:.2f}".format(*learned))
    for name, weights in (("no control", np.zeros(3)), ("learned", learned)):
        print("{}: reward {:.2f}, {:.1f} node-minutes outside the band".format(name, *judge(weights)))
