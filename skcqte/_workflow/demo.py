"""A known effect, laid over real days of flights and then analysed."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from skcqte._estimators.lag import DistributedLagRegressor
from skcqte._findings import without_repeats
from skcqte._messages import Spelling
from skcqte._models.base import SharedPanel
from skcqte._results.scores import score
from skcqte._settings.resolution import resolve
from skcqte._table.metrics import Metric
from skcqte._table.outcomes import Outcomes
from skcqte._validation import errors_spelled
from skcqte._workflow.outputs import check_outputs
from skcqte._workflow.result import Result
from skcqte._workflow.scoring import all_findings, as_scorecard, make_tester
from skcqte.datasets import load_flights
from skcqte.simulation import Response, SwitchbackSimulator

_DAYS = 56
_RESPONSE = Response(-0.25, immediate=0.5, half_life=1)
_ABOUT = (
    f"No experiment ran in this data: {_DAYS} real days at New York's airports in "
    "2013. The demo switches a made-up policy, early boarding, on and off every few "
    "hours. It should cut the minutes that flights wait, and must not cost departures. "
    f"What was planted is a cut of {-_RESPONSE.total:.0%} of a usual day's minutes, "
    "half at once and half over the next hours, with no change in departures. "
    "The last line is for bad days, at the 90th percentile of a day's minutes."
)


def run_demo(keywords: Mapping[str, Any], spelling: Spelling) -> Result:
    """Analyse the demo's experiment."""
    flights = load_flights().frame
    later = flights.groupby("day")["backlog"].shift(-1)
    flights = flights.assign(
        departures=flights["scheduled"] + flights["backlog"] - later
    )
    flights = flights.dropna().reset_index(drop=True)  # the last hour's are not known
    # Four weeks for the forecast, then the experiment's eight.
    flights = flights[flights["day"].between("2013-03-04", "2013-05-26")]
    model = DistributedLagRegressor(
        "mean",
        horizon="auto",
        day="day",
        interval="hour",
        states=[],
        covariates=["scheduled"],
    )
    with errors_spelled(spelling):
        settings = resolve("demo", None, keywords).settings
        check_outputs([("report", settings.report)], [])
        simulator = SwitchbackSimulator(model, mode="consecutive", forecast_weeks=4)
        trial = simulator.fit(flights, flights["delay_minutes"]).sample(
            _DAYS,
            response=_RESPONSE,
            design="drifting",
            switch_length=5,
            random_state=settings.seed,
        )
        y = trial.data[["departures"]].assign(delay_minutes=trial.target)
        X = trial.data[["day", "hour", "scheduled", "forecast", "treatment"]]
        delays = Metric("delay_minutes", lower_is_better=True)
        bad_days = replace(delays, percentile=90, unit="day")
        metrics = [delays, Metric("departures"), bad_days]
        panel = SharedPanel(model._model(), X, trial.model._variables())
        tester = make_tester(settings, panel, settings.strata)
        scores = score(metrics, Outcomes(y), tester)
    card = as_scorecard(settings, panel, tester.resampling, scores)
    notes = without_repeats(all_findings(card))
    result = Result(settings, None, card.seed_, notes, spelling)
    result.command = "demo"
    result.scorecard = card
    result.about = _ABOUT
    result.arm_names = {0: "usual boarding", 1: "early boarding"}
    truths = trial.true_effects, 0.0, trial.true_effects
    effects = pd.DataFrame(dict(zip((x.name for x in metrics), truths, strict=True))).T
    # The same minutes are another share of these days, or of a bad one.
    baselines = card.decisions()["baseline"].to_numpy()
    result.truth = effects.assign(relative=effects["total"] / baselines)
    return result
