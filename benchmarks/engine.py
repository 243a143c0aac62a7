"""The engine alone: two trivial components and one wire, with no recording, beside mosaik and HELICS.

One side writes the time into each of its values, and the other adds up the first of them. All three run in one
process; HELICS uses its in-process core with both federates driven from one thread, its fastest arrangement here.
"""

from functools import partial
from itertools import count

import helics
import numpy as np
from harness import race_prepared, report
from mosaik_glue import connect

import cosim

FEDERATIONS = count()


class Source(cosim.Component):
    count: int = 1
    value = cosim.Output()

    def setup(self):
        self.labels = list(map(str, range(self.count)))

    def advance(self, now):
        self.value = now


class Sink(cosim.Controller):
    value = cosim.Input()
    total = cosim.State(record=False)

    def step(self, now):
        self.total += self.value[0]


def check(total, steps):
    assert total == steps * (steps - 1) / 2, f"the sum is {total}"


def on_cosim(width, steps):
    tables = {"source": {"type": Source, "count": width}, "sink": {"type": Sink, "inputs": {"value": "source.value"}}}
    simulation = cosim.Simulation(
        {"start": "2024-01-01", "duration": f"{steps} s", "every": "1 s", "components": tables}
    )

    def run():
        simulation.run()
        check(simulation.components["sink"].total, steps)

    return run


def on_mosaik(width, steps):
    values, total = np.zeros(width), np.zeros(1)

    def source(time, _):
        values[:] = time
        return values

    def sink(time, received):
        total[0] += received[0]

    world = connect(source, sink)

    def run():
        world.run(until=steps, print_progress=False)
        check(total[0], steps)

    return run


def on_helics(width, steps):
    name = f"core{next(FEDERATIONS)}"
    info = helics.helicsCreateFederateInfo()
    helics.helicsFederateInfoSetCoreTypeFromString(info, "inproc")
    helics.helicsFederateInfoSetCoreName(info, name)
    helics.helicsFederateInfoSetCoreInitString(info, f"--federates=2 --autobroker --broker={name}_broker")
    source, sink = (helics.helicsCreateValueFederate(f"{name}_{role}", info) for role in ("source", "sink"))
    # Raw bytes are the quickest way to move an array through HELICS's Python interface.
    publication = helics.helicsFederateRegisterGlobalTypePublication(source, f"{name}/value", "raw", "")
    subscription = helics.helicsFederateRegisterSubscription(sink, f"{name}/value", "")
    helics.helicsFederateEnterExecutingModeAsync(source)
    helics.helicsFederateEnterExecutingMode(sink)
    helics.helicsFederateEnterExecutingModeComplete(source)

    def run():
        values, total = np.zeros(width), 0.0
        for time in range(steps):
            values[:] = time
            helics.helicsPublicationPublishBytes(publication, values.tobytes())
            helics.helicsFederateRequestTime(source, time + 1)
            helics.helicsFederateRequestTime(sink, time + 1)
            total += np.frombuffer(helics.helicsInputGetBytes(subscription))[0]
        check(total, steps)
        for federate in (source, sink):
            helics.helicsFederateDisconnect(federate)

    return run


if __name__ == "__main__":
    steps = {"cosim": 100_000, "mosaik": 4000, "HELICS": 10_000}
    for width in (1, 1000):
        makers = {"cosim": on_cosim, "mosaik": on_mosaik, "HELICS": on_helics}
        seconds = race_prepared({name: partial(make, width, steps[name]) for name, make in makers.items()})
        for peer, target in (("mosaik", 15), ("HELICS", 5)):
            work = f"one wire of {width:,} values"
            report(work, seconds["cosim"] / steps["cosim"], peer, seconds[peer] / steps[peer], target)
