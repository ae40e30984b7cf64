"""What a test would find under several responses, from one A/A test.

Given the model of the noise, a response only adds to the lags' estimates. So a single
regression serves every response and every size, and the analysis's own posterior or
replicates give the verdict on each.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.fft import dct
from scipy.special import ndtri

from skcqte._models.lag.closed_form import errors_with_gap, gap_moments
from skcqte._models.lag.days import LevelFit
from skcqte._models.lag.effects import FixedHorizon
from skcqte._models.lag.estimate import Estimator
from skcqte._models.lag.fit import statistic_names
from skcqte._models.lag.gls import Whitened
from skcqte._models.lag.identification import Columns
from skcqte._models.lag.mixture import Mixture
from skcqte._models.lag.open_horizon import OpenHorizon
from skcqte._models.lag.pivots import FixedReplicates
from skcqte._models.lag.problem import Problem, relative
from skcqte._models.lag.ridges import inverse_root
from skcqte._models.lag.timeline import flat
from skcqte._models.statistics import SOURCES, TOTAL
from skcqte._resampling.inference import error_limits
from skcqte._typing import Floats

TAIL = 0.025  # on each side of the interval that a verdict comes from
FIXED_RESAMPLES = 99  # enough for a tail of a fixed horizon's errors
_TOTALS = np.r_[0, np.geomspace(0.5, 32, 9)]  # to try, in standard errors


class Performance(NamedTuple):
    """One experiment's results (n_responses,), in the outcome's units per day."""

    error: Floats  # of the estimate, under the response
    missed: Floats  # 1 if the confidence or credible interval misses its truth
    least: Floats  # the least total that gives the verdict "rose", with an open horizon
    reported: Floats  # the share of a total that a fixed horizon finds
    threshold: Floats  # which a fixed horizon's estimate must pass for that verdict
    std_error: Floats
    own_error: Floats  # standard errors too, or NaN if there is no such term
    spillover_error: Floats
    loss: Floats  # the largest that the A/A test's interval allows

    @classmethod
    def of(cls, error: Floats, **found: ArrayLike) -> "Performance":
        """Give each response the same value of what has one, and NaN for the rest."""
        others = (found.get(name, np.nan) for name in cls._fields[1:])
        return cls(error, *(np.full(len(error), one, dtype=float) for one in others))

    def times(self, factor: float) -> "Performance":
        """Return the same in other units."""
        amounts = set(self._fields) - {"missed", "reported"}
        return self._replace(**{name: factor * getattr(self, name) for name in amounts})


class DayGap(NamedTuple):
    """What a percentile of days adds to the mean's total, which is noise alone here."""

    estimate: float
    terms: Floats  # (1, n_statistics, n_days, n_shifts) of its error
    variance: Floats
    covariance: Floats  # with the mean's error

    @classmethod
    def of(cls, ranked: LevelFit, quantile: float) -> "DayGap":
        """Read it off the regression on the days' levels."""
        coef, terms = ranked.posterior
        weights = ranked.contrasts(quantile)
        terms = np.tensordot(weights, terms, 1)
        ((variance, covariance),) = gap_moments(ranked.estimator.mean, terms)
        return cls(weights[0, TOTAL] @ coef, terms, variance[TOTAL], covariance[TOTAL])

    def added_to(self, total: Mixture, sign: int) -> Mixture:
        """Return the percentile's posterior. A mirrored schedule has the `sign` -1."""
        found = total.plus_noise(np.array(self.variance), np.array(self.covariance))
        return found._replace(means=found.means + sign * self.estimate)


def signals_of(
    whitened: Whitened, responses: Floats, sizes: Floats | None = None
) -> tuple[Floats, Floats]:
    """Return what each response adds to the lags' estimates, and its true total.

    Responses are shares of the cells' `sizes`, which by default are the outcome's.
    """
    problem = whitened.problem
    timeline = problem.timeline
    lags = range(responses.shape[1])
    arms = timeline.series()[0]
    added = np.vstack([timeline.convolve(arms, one, lags) for one in responses])
    if sizes is None:
        sizes = problem.cell_size
    else:
        added *= relative(np.tile(sizes, problem.noise.shape[0]), problem.size)
    truth = responses @ timeline.reached(lags)[:, 0] @ (sizes * problem.open_shares)
    regression = whitened.regression
    return whitened.transform(added) @ regression.design.T @ regression.inverse, truth


def _least(totals: Floats, chance: Floats, tail: float = TAIL) -> float:
    """Return the total from which on the chance of a gain is enough for a verdict."""
    z = ndtri(np.clip(chance, 1e-12, 1 - 1e-12))
    rising = np.minimum.accumulate(z[::-1])[::-1] + 1e-9 * np.arange(len(z))
    return float(np.interp(ndtri(1 - tail), rising, totals))


def _spreads(names: list[str], spreads: Floats) -> dict[str, float]:
    fields = {"total": "std_error"} | {name: f"{name}_error" for name in SOURCES}
    return dict(zip(map(fields.__getitem__, names), spreads, strict=True))


def _usual_errors(mean: OpenHorizon) -> dict[str, float]:
    """Return the posterior's standard deviations, on average over an A/A test's noise.

    The average is over fixed patterns of noise with the estimates' covariance, so it
    ranks designs far more surely than the noise that one experiment had.
    """
    covariance = mean.estimates.covariance
    patterns = dct(np.eye(len(covariance)), type=4, norm="ortho")[::2]
    noise = np.sqrt(len(covariance)) * patterns @ inverse_root(covariance) @ covariance
    names = [name for name in ("total", *SOURCES) if name in mean.names]
    ridges = mean.posteriors[0].ridges
    contrasts = (mean.contrasts[0, [mean.names.index(name)]] for name in names)
    spreads = [ridges.mixture(noise, one).std() for one in contrasts]
    return _spreads(names, np.sqrt(np.mean(np.square(spreads), axis=1)))


def _open(
    mean: OpenHorizon, gap: DayGap | None, signals: Floats, truth: Floats, tail: float
) -> Iterator[Performance]:
    """Judge the lags' estimates, and their mirror image, with each response added."""
    ridges = mean.posteriors[0].ridges
    contrast = mean.contrasts[0, [TOTAL]]
    errors = _usual_errors(mean)
    if gap is not None:
        errors["std_error"] = float(np.sqrt(errors["std_error"] ** 2 + gap.variance))

    def posterior(sign: int, added: Floats) -> Mixture:
        total = ridges.mixture(sign * mean.estimates.estimate + added, contrast)
        return total if gap is None else gap.added_to(total, sign)

    totals = _TOTALS * errors["std_error"]
    losses = np.r_[-totals[:0:-1], totals]
    gains = np.flatnonzero(truth > 0)
    sized = np.kron(signals[gains] / truth[gains, None], totals[:, None])
    for sign in (1, -1):
        planted = posterior(sign, signals)
        chances = 1 - posterior(sign, sized).cdf(0.0)
        least = np.full(len(truth), np.nan)
        least[gains] = [_least(totals, one) for one in chances.reshape(len(gains), -1)]
        as_found = Mixture(*(part[0] for part in planted))
        yield Performance.of(
            planted.mean() - truth,
            missed=np.abs(planted.cdf(truth) - 0.5) > 0.5 - TAIL,
            least=least,
            loss=_least(losses, 1 - as_found.cdf(-losses), tail),
            **errors,
        )


def _fixed(
    estimator: Estimator,
    gap: DayGap | None,
    signals: Floats,
    truth: Floats,
    seed: int,
    tail: float,
) -> Performance:
    mean = estimator.mean
    assert isinstance(mean, FixedHorizon)
    estimate = mean.statistics()[0, TOTAL]
    if gap is None:
        replicates = FixedReplicates(estimator, ["mean"], seed, None)
        errors = replicates(0, FIXED_RESAMPLES)[:, 0, 0]
    else:
        estimate += gap.estimate
        errors = errors_with_gap(estimator, gap.terms, FIXED_RESAMPLES)[:, 0]
    names = [name for name in ("total", *SOURCES) if name in mean.names]
    spreads = errors[:, list(map(mean.names.index, names))].std(axis=0, ddof=1)
    found = signals @ mean.gains()[0, TOTAL]
    error = estimate + found - truth
    low, high = error_limits(errors[:, TOTAL], 1 - 2 * TAIL)
    return Performance.of(
        error,
        missed=(error < low) | (error > high),
        reported=found / np.where(truth, truth, np.inf),
        threshold=high,
        loss=spreads[0] * -ndtri(tail) - estimate,
        **_spreads(names, spreads),
    )


def performance_of(
    problem: Problem,
    columns: Columns,
    responses: Floats,
    seed: int,
    tail: float,
    sizes: Floats | None,
    day_quantile: float | None,
) -> list[Performance]:
    """Test an A/A experiment with each of `responses` (n_responses, n_lags) added.

    They are as in `signals_of`, by the model's own lags. The first is 0, and so is the
    A/A test. The interval for `loss` has a lower `tail` of its own.

    With an open horizon, a second experiment follows: the schedule's mirror image is
    as likely a draw, and only turns the sign of the estimates.

    A typical hour and a `day_quantile` have a baseline of their own. Their results are
    scaled so that they are the same share of a day's mean as they are of that.
    """
    names = statistic_names(problem.setup, columns, len(problem.timeline.sources))
    estimator = Estimator.fit(problem, columns, names)
    outcome = flat(problem.panel.outcome)
    usual = baseline = float(relative(outcome, problem.size) @ problem.day_weights)
    gap = None
    if day_quantile is not None:
        ranked = LevelFit.fit(estimator, outcome, [day_quantile])
        gap = DayGap.of(ranked, day_quantile)
        baseline = usual + ranked.departure(day_quantile)
    elif problem.is_robust and sizes is None:
        baseline = estimator.baseline("typical", outcome)
    factor = abs(usual / baseline) if baseline else 1.0

    signals, truth = signals_of(estimator.mean.whitened, responses / factor, sizes)
    if isinstance(mean := estimator.mean, OpenHorizon):
        found = list(_open(mean, gap, signals, truth, tail))
    else:
        found = [_fixed(estimator, gap, signals, truth, seed, tail)]
    return [one.times(factor) for one in found]
