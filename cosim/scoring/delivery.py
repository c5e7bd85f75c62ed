"""The account of a delivery target: where the width went, and whether the target is in reach."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from cosim.scoring.verdict import has_width
from scenarios.arrays import Flags
from scenarios.study import Study
from simulators.offering.margins.target import CAUSES
from simulators.offering.service import Offer
from simulators.state import Arrays

# A run refutes its target if a fleet that just meets it would miss so many periods less often than this.
_SIGNIFICANCE = 0.025
_COUNTS = ("periods", "wide", "emptied", "given_up", "offered", "missed", "unattainable", "limited")
_SUMS = (*_COUNTS, "full_kw", "width_kw", "share", "step_kw", "too_noisy")


class DeliveryAccount:
    """Sums over the periods so far."""

    def __init__(self, study: Study) -> None:
        self._target = study.scenario.evaluation.delivery_target or 1.0
        self._tolerance_kw = study.scenario.tracking.tolerance_kw
        self._sums = dict.fromkeys((*_SUMS, *CAUSES), 0.0)

    def add(self, offer: Offer, delivered: Flags | None = None) -> None:
        """Count a band's first periods, as they were `delivered`; or all of a band that was not run."""
        if (account := offer.account) is None:
            return
        band, step_kw = offer.band, account.narrowing.step_kw
        count = len(band.firm if delivered is None else delivered)
        widths_kw = np.array([account.full_kw, (band.upper_kw - band.lower_kw) * band.firm])[:, :count]
        full_kw, width_kw = widths_kw.sum(axis=1)
        wide, offered = has_width(widths_kw, self._tolerance_kw)
        added = {
            "periods": count,
            "wide": wide.sum(),
            "emptied": (wide & ~offered).sum(),
            "given_up": (wide & ~band.firm[:count]).sum(),
            "unattainable": count * (not account.attainable),
            "full_kw": full_kw,
            "width_kw": width_kw,
            "share": count * account.narrowing.share,
            **{cause: share * (full_kw - width_kw) for cause, share in account.cost_shares.items()},
        }
        if math.isfinite(step_kw):
            added |= {"limited": count, "step_kw": count * step_kw}
        if delivered is not None:
            added |= {"offered": offered.sum(), "missed": (offered & ~delivered).sum()}
        for name, value in added.items():
            self._sums[name] += float(value)
        self._sums["too_noisy"] = float(account.too_noisy)  # the last band has seen most

    def as_dict(self) -> dict[str, Any] | None:
        """The summary's `delivery`, or None before the first band with margins."""
        sums, target = self._sums, self._target
        if not (periods := sums["periods"]):
            return None
        from scipy.special import bdtrc  # slow to import

        offered, missed = int(sums["offered"]), int(sums["missed"])
        refuted = bool(missed and bdtrc(missed - 1, offered, 1 - target) < _SIGNIFICANCE)
        # A record that is long enough to prove the target overrules what was expected.
        proven = bool(offered and 1 - bdtrc(missed, offered, 1 - target) < _SIGNIFICANCE)
        hopeless = sums["unattainable"] > periods / 2 and not proven and bool(missed or not offered)
        noisy = bool(sums["too_noisy"]) and offered - missed < target * offered - 1e-9
        emptied = sums["emptied"] > sums["wide"] / 2
        found = {
            "target": target,
            "reached": not (refuted or hopeless or emptied or noisy),
            "share": sums["share"] / periods,
            "max_step_kw": sums["step_kw"] / sums["limited"] if sums["limited"] else None,
            "width_kw": sums["width_kw"] / periods,
            "full_width_kw": sums["full_kw"] / periods,
            "costs_kw": {cause: sums[cause] / periods for cause in CAUSES},
            # Version 1.0 gave these three for its pilot runs. They are now the run's own.
            "pilot_periods": offered,
            "pilot_delivered": offered - missed,
            "pilot_width_kw": sums["width_kw"] / periods,
        }
        return found | {"text": _text(found, hopeless, emptied, noisy and not refuted, int(sums["given_up"]))}

    def snapshot(self) -> Arrays:
        return {name: np.asarray(value) for name, value in self._sums.items()}

    def restore(self, saved: Arrays) -> None:
        self._sums |= {name: float(value) for name, value in saved.items()}


def _text(found: dict[str, Any], hopeless: bool, emptied: bool, noisy: bool, given_up: int) -> str:
    goal = f"the delivery target of {100 * found['target']:g} %"
    costs = [f"{kw:.1f} kW to {CAUSES[cause]}" for cause, kw in found["costs_kw"].items() if kw >= 0.05]
    kept = f"the band keeps {found['width_kw']:.1f} of its full {found['full_width_kw']:.1f} kW"
    text = f"For {goal}, {kept}. It lost {', '.join(costs)}." if costs else f"No margin is needed for {goal}."
    if given_up:
        text += f" No margin could make {given_up} of the periods safe, and the band calls those not firm."
    if hopeless:
        return (
            f"No width can reach {goal} here: the error under a steady command exceeds the tolerance. "
            f"Raise tracking.tolerance_kw, or lower the target. Meanwhile {kept}."
        )
    if emptied:
        return (
            f"The margins for {goal} leave most periods not firm, or no wider than twice the tolerance, "
            f"which promises nothing. Remove the largest cause, or lower the target. {text}"
        )
    offered, delivered = found["pilot_periods"], found["pilot_delivered"]
    record = f"{delivered} of {offered} offered periods were delivered"
    if noisy:
        return (
            f"This run missed {goal}: {record}, and its errors under a steady command are too large to put "
            f"that down to chance. Raise tracking.tolerance_kw, or lower the target. {text}"
        )
    if not found["reached"]:
        return (
            f"This run missed {goal} by more than chance explains: {record}. State the plant's roughness in "
            f"[forecast_error], or run longer so that the margins can learn it. {text}"
        )
    if delivered < found["target"] * offered - 1e-9:
        return f"{text} Only {record}, which chance can explain in a run of this length."
    return text
