"""Figure 5: the band under three line capacities."""

from __future__ import annotations

from cosim.studies.bench import MORNING, Bench, Findings, Rows, Say, paper_day
from cosim.studies.charts import draw_bands, side_by_side
from scenarios.errors import InputError
from scenarios.loading import Overrides

# Shares of the scenario's own line limits. The paper does not print its capacities.
_CAPACITIES = {"ample": 2.0, "congested": 1.0, "severe": 0.96}


def run(overrides: Overrides, say: Say) -> Findings:
    feeder = paper_day(overrides).scenario.feeder
    if feeder is None or not feeder.limits:
        raise InputError("--set feeder.limits: this study scales the feeder's limits. Keep at least one.")
    rows: Rows = []
    simulated: Rows = []
    bands = {}
    for case, share in _CAPACITIES.items():
        limits = {
            f"feeder.limits.{place}.max_kw": share * one.max_kw for place, one in enumerate(feeder.limits)
        }
        bench = Bench(
            paper_day(overrides, {**limits, "evaluation.network": True}), MORNING, say, with_feeder=True
        )
        band = bands[f"{case} ({share:.0%})"] = bench.band(case)
        rows += bench.rows(band, case=case, capacity_share=share)
        if case == "ample":
            blind = bench.band("blind", network=False)
            continue
        tried = {"blind": blind, "aware": band, "causal": bench.band("causal", method="causal")}
        simulated += [{"case": case, **bench.simulate(name, one)} for name, one in tried.items()]
    figure, (axes,) = side_by_side(1)
    draw_bands(axes, bench.clock, bands)
    axes.set_title("The band at three line capacities")
    return Findings(rows, figure, simulated)
