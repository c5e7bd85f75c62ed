"""A plant of rooms, batteries and cars that shares no code with the package. It also runs as a script."""

import math
import os
import sys
import time as clock

import mosaik_api_v3

ATTRS = ["setpoint_kw", "power_kw", "level", "present"]


class SmallPlant(mosaik_api_v3.Simulator):
    """Rooms have R = 2, C = 2 and a COP of 2.5 at 0 C, and hold 20 C when left alone. Stores are lossless."""

    def __init__(self):
        model = {"public": True, "params": ["id", "kind"], "attrs": list(ATTRS)}
        super().__init__({"api_version": "3.0", "type": "time-based", "models": {"Device": model}})
        self.devices = {}

    def init(
        self,
        sid,
        time_resolution,
        obeys=1,
        draught_kw=0,
        leaves=1e9,
        fault="",
        faulty="plant",
        most_kw=1e9,
        standby_kw=0,
    ):
        self.obeys, self.draught_kw, self.leaves = obeys, draught_kw, leaves
        self.most_kw, self.standby_kw = most_kw, standby_kw
        self.fault, self.time = fault if sid == faulty else "", -1
        if self.fault == "no level":
            self.meta["models"]["Device"]["attrs"].remove("level")
        return self.meta

    def create(self, num, model, id, kind):
        level = {"tcl": 20, "battery": 30, "ev": 10}[kind] + (self.fault == "other start")
        self.devices[id] = {"kind": kind, "level": level, "present": True}
        return [{"eid": id, "type": model}]

    def step(self, time, inputs, max_advance):
        self.time = time
        fault = self.fault if time == 40 else ""
        if fault == "raises":
            raise TypeError("the pump is stuck")
        if fault == "exits":
            sys.exit(3)
        if fault == "dies":
            os._exit(3)
        if fault == "hangs":
            clock.sleep(600)
        for name, device in self.devices.items():
            (setpoint_kw,) = inputs[name]["setpoint_kw"].values()
            own_kw = {"tcl": 4, "battery": 0, "ev": 6 * (device["level"] < 13 - 1e-9)}[device["kind"]]
            own_kw = self.standby_kw or own_kw
            power_kw = own_kw if setpoint_kw is None else own_kw + self.obeys * (setpoint_kw - own_kw)
            if device["kind"] == "tcl":
                power_kw = min(power_kw, self.most_kw)
            device["power_kw"] = power_kw = power_kw * device["present"]
            if device["kind"] == "tcl":
                steady_c = 2 * (2.5 * power_kw - self.draught_kw)
                device["level"] = steady_c + (device["level"] - steady_c) * math.exp(-1 / 240)
            else:
                device["level"] += power_kw / 60
            device["present"] = device["kind"] != "ev" or time + 1 < self.leaves
        return time + (60 if fault == "seconds" else 1)

    def get_data(self, outputs):
        data = {name: {attr: self.devices[name][attr] for attr in attrs} for name, attrs in outputs.items()}
        if self.time == 40 and self.fault:
            data["store"] |= {"nan": {"level": math.nan}, "text": {"present": "no"}}.get(self.fault, {})
            if self.fault == "hides":
                data["room"]["present"] = False
            if self.fault == "forgets":
                del data["store"]
        return data


if __name__ == "__main__":
    mosaik_api_v3.start_simulation(SmallPlant(), configure_logging=False)
