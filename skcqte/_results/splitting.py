"""A metric's readings in segments of time or place, from one fit of all the rows."""

from dataclasses import dataclass, field, replace

import numpy as np

from skcqte._models.lag.closed_form import CLOSED_FORM_REPLICATES
from skcqte._models.lag.fit import LagFit
from skcqte._models.lag.model import LagModel
from skcqte._models.lag.segments import split
from skcqte._models.lag.timeline import unflat
from skcqte._results.effects import EffectTest, Sweep
from skcqte._results.partition import Partition
from skcqte._results.percentile import Percentile
from skcqte._results.reading import Reading
from skcqte._table.outcomes import Outcomes
from skcqte._typing import Floats


@dataclass(frozen=True, eq=False)
class _SegmentFit(LagFit):
    """A fit's share of the effects in the rows of its panel's focus."""

    without_effect: Floats = field(kw_only=True)

    def untreated(self) -> Floats:
        return self.without_effect


def _split_test(
    whole: EffectTest, partition: Partition, volume: Floats
) -> tuple[list[EffectTest], Floats]:
    """Return a test of each segment, and each arm's p-value that they do not differ."""
    fit = whole.fit
    experiment = whole.fitted.experiment
    panel = fit.panel
    codes = np.zeros(panel.present.shape, dtype=np.intp)
    codes[experiment.places] = partition.codes
    volumes = experiment.with_outcome(volume).panel.outcome
    count = max(whole.resampling.procedure.n_resamples, CLOSED_FORM_REPLICATES)
    found = split(fit, codes, volumes, partition.basis(), count)
    untreated = unflat(found.untreated, panel)
    tests = []
    for code, statistics in enumerate(found.statistics):
        part = panel.with_outcome(panel.outcome, codes == code)
        changes = {
            "panel": part,
            "statistics": statistics,
            "cell_shares": (fit.open_shares() * part.rows.any(axis=2)).ravel(),
            "work": None,
        }
        own = _SegmentFit(**vars(fit) | changes, without_effect=untreated)
        tests.append(whole.with_errors(own, found.errors[code]))
    return tests, found.p_values


def _ratios(
    whole: Reading,
    partition: Partition,
    numerator: Floats,
    denominator: Floats,
    divisors: list[EffectTest],
) -> tuple[list[Reading], Floats]:
    """Fit the numerator beyond each segment's own rate, and split that."""
    test = whole.central
    model = test.fitted.model
    assert isinstance(model, LagModel)
    rows = test.fit.panel.rows[test.fitted.experiment.places]
    above, below = (
        np.bincount(partition.codes, x * rows) for x in (numerator, denominator)
    )
    rates = above / np.where(below, below, np.inf)
    beyond = numerator - rates[partition.codes] * denominator
    fitted = model.refit(test.fitted, beyond, np.ones(len(rows), dtype=bool), "mean")
    tests, p_values = _split_test(replace(test, fitted=fitted), partition, numerator)
    parts = zip(tests, divisors, rates.tolist(), strict=False)
    return [
        Reading(whole.metric, Sweep([z]), d, rate) for z, d, rate in parts
    ], p_values


def split_reading(
    whole: Reading, partition: Partition, outcomes: Outcomes
) -> tuple[list[Reading], Floats]:
    """Return a reading at the mean for each segment, and the p-values as above."""
    thresholds = whole.thresholds if isinstance(whole, Percentile) else ()
    numerators, denominator = outcomes.read(whole.metric, thresholds)
    if denominator is None or whole.denominator is None:
        tests, p_values = _split_test(whole.central, partition, numerators[0])
        return [Reading(whole.metric, Sweep([one])) for one in tests], p_values
    divisors, _ = _split_test(whole.denominator, partition, denominator)
    found = [_ratios(whole, partition, x, denominator, divisors) for x in numerators]
    if not thresholds:
        return found[0]
    by_segment = zip(*(shares for shares, _ in found), strict=True)
    rates = np.array([x.sum() for x in numerators]) / denominator.sum()
    nearest = np.abs(rates - whole.metric.quantile).argmin()
    readings: list[Reading] = [
        Percentile.of(whole.metric, thresholds, one) for one in by_segment
    ]
    return readings, found[nearest][1]
