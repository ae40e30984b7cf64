"""A table's rows into panel arrays, with the labels that go with them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from skcqte._panel.absent import complete_schedule
from skcqte._panel.arrays import OWN, Panel, Terms
from skcqte._panel.exposures import usual_exposures
from skcqte._panel.layout import Layout, Rows
from skcqte._panel.markets import Markets, check_holdouts, read_market_neighbors
from skcqte._storage import record
from skcqte._table.variables import Variables
from skcqte._text import show
from skcqte._typing import Bools, Floats, Ints, Labels
from skcqte.exceptions import InputError

MAX_VALUES = 250_000_000  # 2 GB of design


@record("places")
class Places(NamedTuple):
    """Where each row of a table sits in its panel."""

    interval: Ints
    region: Ints
    day: Ints


@record("experiment")
@dataclass(frozen=True, eq=False)
class Experiment:
    """A table as a model has read it: the arrays, and the labels that go with them."""

    layout: Layout
    panel: Panel
    places: Places
    days: Labels
    kept: Bools | None = None  # the table's rows that `places` has, if weights drop any

    def name_row(self, row: int) -> str:
        """Name the day and cell of a row, counted as in `values[panel.present]`."""
        interval, region, day = np.argwhere(self.panel.present)[row]
        return f"day {show(self.days[day])}, {self.layout.name_cell(interval, region)}"

    def with_outcome(self, values: Floats, focus: Bools | None = None) -> "Experiment":
        """Give the table's rows an outcome, which counts only in any `focus`."""
        shape = self.panel.present.shape
        outcome = np.zeros(shape)
        outcome[self.places] = values
        rows = None
        if focus is not None:
            rows = np.zeros(shape, dtype=bool)
            rows[self.places] = focus
        return replace(self, panel=self.panel.with_outcome(outcome, rows))

    def with_weights(self, values: Floats) -> "Experiment":
        """Take a table's weights. Its rows with a weight of 0 were not read."""
        kept = values > 0
        weights = np.zeros(self.panel.present.shape)
        weights[self.places] = values[kept] / values.max()
        panel = replace(self.panel, weights=weights)
        return replace(self, panel=panel, kept=None if kept.all() else kept)

    def by_row(self, values: Floats) -> Floats:
        """Return values of the panel in the table's order, with NaN if not `kept`."""
        found = values[self.places]
        if self.kept is None:
            return found
        result = np.full((len(self.kept), *found.shape[1:]), np.nan)
        result[self.kept] = found
        return result

    def without_covariates(self, names: Sequence[str]) -> "Experiment":
        """Return the same experiment, in which some covariates have no role."""
        layout = self.layout
        kept = [
            i for i, j in enumerate(layout.covariates) if layout.names[j] not in names
        ]
        layout = replace(layout, covariates=tuple(layout.covariates[i] for i in kept))
        panel = replace(self.panel, covariates=self.panel.covariates[:, :, kept])
        return replace(self, layout=layout, panel=panel)

    def lay_out(self, frame: pd.DataFrame, rows: Rows) -> "Experiment":
        """Place new rows as these were placed, with an outcome of 0."""
        places, days = place_rows(self.layout, frame, rows, is_new=True)
        panel = _scatter(self.panel, rows, places)
        return Experiment(self.layout, panel, places, days)


def place_rows(
    layout: Layout, frame: pd.DataFrame, rows: Rows, is_new: bool = False
) -> tuple[Places, Labels]:
    """Return the rows' places, which must all differ, and the days' labels."""
    day, days = layout.read_days(frame)
    places = Places(rows.interval, rows.region, day)
    keys = pd.Index(np.ravel_multi_index(places, (*layout.shape, len(days))))
    if keys.has_duplicates:
        repeats = np.flatnonzero(keys.duplicated())
        row = repeats[0]
        hint = (
            " This model predicts a row from others, which it finds by their keys, so "
            "a tool that shuffles a key, as permutation_importance does, cannot work. "
            "Shuffle the other columns yourself and compare the scores."
        )
        raise ValueError(
            f"Day {show(days[day[row]])} has more than one row for "
            f"{layout.name_cell(rows.interval[row], rows.region[row])} "
            f"({len(repeats)} duplicate rows in all). Aggregate to one row per day, "
            "interval and region. If the rows are different intervals or regions, "
            f"name that column in the model.{hint if is_new else ''}"
        )
    return places, days


def row_design(terms: Terms, rows: Rows) -> Floats:
    """Return the terms that a row holds itself, of shape (n_rows, n_terms)."""
    design = np.zeros((len(rows.interval), terms.size))
    design[:, 0] = 1.0
    if terms.n_treatments:
        design[:, OWN] = rows.arms
    design[:, terms.states] = rows.states
    design[:, terms.covariates] = rows.covariates
    return design


def observed_schedule(panel: Panel) -> Floats:
    """Return each row's arm, with NaN where the row is absent."""
    return np.where(panel.present, panel.arms, np.nan)


def _cell_means(values: Floats, present: Bools) -> Floats:
    seen = present[:, :, None]
    sums = values.sum(axis=3, where=seen, keepdims=True)
    return sums / np.maximum(seen.sum(axis=3, keepdims=True), 1)


def _scatter(model: Panel, rows: Rows, places: Places) -> Panel:
    """Return a panel like `model` that holds the rows, and an outcome of 0.

    An absent row stands in with its cell's means, and for its neighbours with the arm
    that the schedule implies. Both draw on the days of `model`, if it has any.
    """
    m, r, n_known = model.present.shape
    shape = m, r, int(places.day.max()) + 1
    if np.prod(shape, dtype=float) * model.terms.size > MAX_VALUES:
        raise ValueError(
            f"{shape[2]:,} days by {m:,} intervals by {r:,} regions by "
            f"{model.terms.size} coefficients is over the limit of {MAX_VALUES:,} "
            "values. Check that day holds dates and not timestamps, or use longer "
            "intervals."
        )
    present = np.zeros(shape, dtype=bool)
    present[places] = True

    def spread(columns: Floats, known: Floats) -> Floats:
        values = np.zeros((m, r, columns.shape[1], shape[2]))
        values[places.interval, places.region, :, places.day] = columns
        if not present.all():
            source = (known, model.present) if n_known else (values, present)
            np.copyto(values, _cell_means(*source), where=~present[:, :, None])
        return values

    arms = spread(rows.arms[:, None], model.arms[:, :, None])[:, :, 0]
    if "neighbors" in model.exposures:
        reference = observed_schedule(model) if n_known else None
        arms = complete_schedule(np.where(present, arms, np.nan), reference)
    others = None
    if rows.others.size:
        others = np.full((m, r, rows.others.shape[1], shape[2]), np.nan)
        others[places.interval, places.region, :, places.day] = rows.others
    return replace(
        model,
        others=others,
        outcome=np.zeros(shape),
        present=present,
        arms=arms,
        states=spread(rows.states, model.states),
        covariates=spread(rows.covariates, model.covariates),
        focus=None,
        weights=None,
    )


def read_experiment(
    frame: pd.DataFrame, variables: Variables, many_arms: bool, neighbor_states: bool
) -> Experiment:
    """Read a table into a panel, whose outcome is 0 until `with_outcome` sets it."""
    # The model that takes many arms is also the one that needs no row in every cell.
    layout = Layout.learn(frame, variables, many_arms, has_breaks=many_arms)
    if layout.region is None and variables.neighbors is not None:
        raise InputError("With {@neighbors}, also name the region column in {@region}.")
    neighbors = read_market_neighbors(variables.neighbors, layout)
    rows = layout.read(frame)
    places, days = place_rows(layout, frame, rows)
    markets = None
    if layout.market is not None:
        seen = np.zeros(layout.shape, dtype=bool)
        seen[places.interval, places.region] = True
        markets = Markets.learn(layout, variables.holdout, seen)
        check_holdouts(layout, markets, rows.arms, places.region)
    breaks = np.bincount(places.interval, minlength=layout.shape[0]) == 0
    no_days = np.zeros((*layout.shape, 0))
    blank = Panel(
        outcome=no_days,
        present=no_days.astype(bool),
        arms=no_days,
        exposures={} if layout.treatment is None else usual_exposures(neighbors),
        states=np.zeros((*layout.shape, len(layout.states), 0)),
        covariates=np.zeros((*layout.shape, len(layout.covariates), 0)),
        neighbors=neighbors,
        has_neighbor_states=bool(neighbor_states and neighbors.any()),
        markets=markets,
        breaks=breaks if breaks.any() else None,
    )
    return Experiment(layout, _scatter(blank, rows, places), places, days)
