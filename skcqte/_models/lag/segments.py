"""The total, split into segments of time or place over which the effect may vary."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from skcqte._models.lag.closed_form import closed_form_errors, errors_from
from skcqte._models.lag.fit import LagFit
from skcqte._models.lag.modifiers import Shape, Terms, shapes_of
from skcqte._models.lag.problem import relative
from skcqte._models.lag.timeline import flat
from skcqte._models.lag.variation import Variation
from skcqte._models.statistics import TOTAL
from skcqte._typing import Floats, Ints


class Segments(NamedTuple):
    """Each segment's effects on a day that is spent in it, in the cells it has."""

    statistics: Floats  # (n_segments, n_new_arms, n_statistics)
    errors: Floats  # (n_segments, count, n_new_arms, n_statistics)
    untreated: Floats  # (n_rows,) the outcome less all of the fitted response
    p_values: Floats  # (n_new_arms,) that all change by the same relative amount


def _levels(fit: LagFit, codes: Ints, volume: Floats) -> Floats:
    """Return each segment's share of the `volume`, over its share of the sizes."""
    rows = fit.panel.rows
    usual = (np.abs(fit.panel.outcome) * rows).sum(axis=2, keepdims=True)
    usual = usual / np.maximum(rows.sum(axis=2, keepdims=True), 1)
    own, cells = (np.bincount(codes, flat(x * rows)) for x in (np.abs(volume), usual))
    return own / np.where(cells, cells, np.inf) * cells.sum() / (own.sum() or 1.0)


def split(
    fit: LagFit, codes: Ints, volume: Floats, modifiers: Floats, count: int
) -> Segments:
    """Split a fit by each row's segment. `codes` and `volume` are laid out as a panel.

    Segment s gets p_s T + D_s. The total T is shared out by volume, so that all would
    change by the same relative amount. The departures D_s from that are partly pooled,
    and add nothing to T. They are sums of the `modifiers` (n, n_segments).
    """
    estimator = fit.estimator()
    problem = estimator.problem
    codes = flat(codes)
    n_segments = codes.max() + 1
    weights = csr_array((problem.weights_in(codes), (codes, np.arange(len(codes)))))
    levels = _levels(fit, codes, volume)

    mean = estimator.mean
    response = Shape.fitted(mean.whitened, mean.coef)
    expected = Terms.of(problem, levels[codes][None], response)
    known = problem.fixed_effects.remove(expected.observed.sum(axis=0)[None])[0]
    whitened = replace(mean.whitened, targets=problem.targets).less(known)
    shapes = shapes_of(whitened, mean.coef)
    variation = Variation.fit(whitened, modifiers[:, codes], shapes, weights)

    even = relative(fit.response.sum(axis=(1, 2)), problem.cell_size)
    totals = weights @ (np.tile(even, problem.noise.shape[0]) + expected.at_launch).T
    departures = np.empty((n_segments, count, len(even)))
    for arm in range(len(even)):
        mixture, terms = variation.in_sums(arm)
        totals[:, arm] += mixture.mean()
        departures[..., arm] = errors_from(mixture, terms, count).T

    shares = levels * weights.sum(axis=1) / (problem.cell_size @ problem.open_shares)
    statistics = shares[:, None, None] * fit.statistics
    errors = closed_form_errors(estimator, [fit.quantile], count)[:, 0]
    errors = shares[:, None, None, None] * errors
    beyond = totals - statistics[..., TOTAL]
    for name in {"total", fit.open_total_name or "total"}:
        statistics[..., fit.names.index(name)] += beyond
        errors[..., fit.names.index(name)] += departures

    # The columns are centred on the arms' shares, which `ran` puts back.
    ran = problem.timeline.shares()
    varying = (totals / np.maximum(weights.sum(axis=1), 1e-300)[:, None])[codes].T
    varying -= np.tile(even, problem.noise.shape[0])
    arms = problem.timeline.series()[: len(ran), 0] + ran[:, None]
    untreated = flat(fit.untreated()) - (varying * arms).sum(axis=0) * problem.size
    return Segments(statistics, errors, untreated, variation.p_values())
