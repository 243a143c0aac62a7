"""The least that mosaik needs to run two functions in its own process, one feeding the other."""

import mosaik
import mosaik_api_v3


class Function(mosaik_api_v3.Simulator):
    """One entity, whose output is `function(time, input)`."""

    def __init__(self):
        model = {"public": True, "params": ["function"], "attrs": ["x", "y"]}
        super().__init__({"api_version": "3.0", "type": "time-based", "models": {"Function": model}})

    def create(self, num, model, function):
        self.function = function
        return [{"eid": "only", "type": model}]

    def step(self, time, inputs, max_advance):
        self.output = self.function(time, next(iter(inputs["only"]["x"].values())) if inputs else None)
        return time + 1

    def get_data(self, outputs):
        return {"only": {"y": self.output}}


def connect(first, second, feedback=None):
    """Return a world in which `first` feeds `second`; with an initial `feedback`, `second` feeds back a step later."""
    world = mosaik.World({"Function": {"python": "mosaik_glue:Function"}}, skip_greetings=True, configure_logging=False)
    one, other = (world.start("Function").Function(function=function) for function in (first, second))
    world.connect(one, other, ("y", "x"))
    if feedback is not None:
        world.connect(other, one, ("y", "x"), time_shifted=True, initial_data={"y": feedback})
    return world
