"""A known effect, laid over real days of flights and then analysed."""

from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from skcqte._estimators.lag import DistributedLagRegressor
from skcqte._findings import without_repeats, worded
from skcqte._scorecard.metric import Metric
from skcqte._workflow.analysis import Result, fit_scorecard
from skcqte._workflow.outputs import check_outputs
from skcqte._workflow.settings import errors_worded
from skcqte._workflow.settings_file import resolve
from skcqte.datasets import load_flights
from skcqte.simulation import Response, SwitchbackSimulator

_RESPONSE = Response(-0.15, immediate=0.5, half_life=1)
_ABOUT = (
    "No experiment ran in this data: 364 real days at New York's airports in 2013. The "
    "demo switches a made-up policy, early boarding, on and off every few hours. It "
    "should cut the minutes that flights wait, and must not cost departures. What was "
    f"planted is a cut of {-_RESPONSE.total:.0%} of the mean day's minutes, half at "
    "once and half over the next hours, with no change in departures."
)


def run_demo(keywords: Mapping[str, Any], reword: Callable[[str], str]) -> Result:
    """Analyse the demo's experiment."""
    flights = load_flights().frame
    later = flights.groupby("day")["backlog"].shift(-1)
    flights = flights.assign(
        departures=flights["scheduled"] + flights["backlog"] - later
    )
    flights = flights.dropna().reset_index(drop=True)  # the last hour's are not known
    model = DistributedLagRegressor(
        "mean",
        horizon="auto",
        day="day",
        interval="hour",
        states=[],
        covariates=["scheduled"],
    )
    with errors_worded(reword):
        o, _ = resolve("demo", None, keywords)
        check_outputs({"--report": o.report}, [])
        simulator = SwitchbackSimulator(model).fit(flights, flights["delay_minutes"])
        trial = simulator.sample(
            364,
            response=_RESPONSE,
            design="jittered",
            switch_length=4,
            random_state=o.seed,
        )
        y = trial.data[["departures"]].assign(delay_minutes=trial.target)
        X = trial.data[["day", "hour", "scheduled", "treatment"]]
        metrics = [Metric("delay_minutes", lower_is_better=True), Metric("departures")]
        card, notes = fit_scorecard(o, trial.model, X, y, metrics, o.strata)
    findings = worded(without_repeats(notes), reword)
    result = Result(o, None, card.seed_, findings, reword)
    result.command, result.scorecard, result.about = "demo", card, _ABOUT
    result.arm_names = {0: "usual boarding", 1: "early boarding"}
    effects = pd.DataFrame({"delay_minutes": trial.true_effects, "departures": 0.0}).T
    share, shown = _RESPONSE.total, card.decisions().iloc[0]
    if shown["quantile"] != "mean":  # the same minutes are another share of that day
        share = trial.true_effects["total"] / shown["baseline"]
    result.truth = effects.assign(relative=[share, 0.0])
    return result
