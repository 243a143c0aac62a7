"""A droop rule in a process of its own. It knows HELICS, and nothing of cosim."""

import helics as h

SLOPE = 8.0

# The broker's address comes from HELICS_BROKER_ADDRESS, which cosim sets for a peer that it starts.
federate = h.helicsCreateValueFederate("droop", h.helicsCreateFederateInfo())
v_pu = h.helicsFederateRegisterSubscription(federate, "control/v_pu", "pu")
q_max_kvar = h.helicsFederateRegisterSubscription(federate, "control/q_max_kvar", "kvar")
q_set_kvar = h.helicsFederateRegisterGlobalPublication(
    federate, "control/q_set_kvar", h.HELICS_DATA_TYPE_VECTOR, "kvar"
)
h.helicsFederateEnterExecutingMode(federate)

# A request for the end of time is granted early whenever new values arrive, and in full once cosim has left.
while h.helicsFederateRequestTime(federate, h.HELICS_TIME_MAXTIME) < h.HELICS_TIME_MAXTIME:
    inverters = zip(h.helicsInputGetVector(v_pu), h.helicsInputGetVector(q_max_kvar), strict=True)
    commands = [q_max * min(max(SLOPE * (1.0 - v), -1.0), 1.0) for v, q_max in inverters]
    h.helicsPublicationPublishVector(q_set_kvar, commands)
h.helicsFederateDisconnect(federate)
