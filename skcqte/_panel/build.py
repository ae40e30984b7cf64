"""Rows into panel arrays."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from skcqte._panel.arrays import OWN, SHARE, Panel, Terms, neighbor_mean
from skcqte._panel.layout import Layout, Rows
from skcqte._panel.schedule import complete_schedule
from skcqte._storage import record
from skcqte._text import show
from skcqte._typing import Floats, Ints, Labels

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

    def name_row(self, row: int) -> str:
        """Name the day and cell of a row, counted as in `values[panel.present]`."""
        interval, region, day = np.argwhere(self.panel.present)[row]
        return f"day {show(self.days[day])}, {self.layout.name_cell(interval, region)}"

    def lay_out(self, frame: pd.DataFrame, rows: Rows) -> "Experiment":
        """Place new rows as these were placed, with an outcome of 0."""
        layout, fitted, unknown = self.layout, self.panel, np.zeros(len(frame))
        places, days = place_rows(layout, frame, rows, is_new=True)
        panel = build_panel(
            layout, fitted.terms, fitted.neighbors, rows, places, unknown, fitted
        )
        return Experiment(layout, panel, places, days)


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
    design[:, OWN : OWN + rows.treated.shape[1]] = rows.treated
    design[:, terms.states] = rows.states
    design[:, terms.covariates] = rows.covariates
    return design


def build_panel(
    layout: Layout,
    terms: Terms,
    neighbors: Floats,
    rows: Rows,
    places: Places,
    y: Floats,
    fitted: Panel | None = None,
) -> Panel:
    """Scatter rows into a panel, and add the averages over neighbours.

    An absent neighbour counts with its cell's mean state, and with the arm that
    the schedule implies. For new data, both draw on the `fitted` panel.
    """
    shape = (*layout.shape, int(places.day.max()) + 1)
    if np.prod(shape, dtype=float) * terms.size > MAX_VALUES:
        raise ValueError(
            f"{shape[2]:,} days by {shape[0]:,} intervals by {shape[1]:,} regions by "
            f"{terms.size} coefficients is over the limit of {MAX_VALUES:,} values. "
            "Check that day holds dates and not timestamps, or use longer intervals."
        )
    present, outcome = np.zeros(shape, dtype=bool), np.zeros(shape)
    present[places], outcome[places] = True, y
    design = np.zeros((*shape[:2], terms.size, shape[2]))
    design[places.interval, places.region, :, places.day] = row_design(terms, rows)

    if not present.all():
        source, seen = (
            (design, present) if fitted is None else (fitted.design, fitted.present)
        )
        seen = seen[:, :, None]
        means = source.sum(axis=3, where=seen, keepdims=True)
        means /= np.maximum(seen.sum(axis=3, keepdims=True), 1)
        np.copyto(design, means, where=~present[:, :, None])
    panel = Panel(design, outcome, present, neighbors, terms)
    if terms.n_treatments == 2:
        reference = None if fitted is None else observed_schedule(fitted)
        design[:, :, OWN] = complete_schedule(observed_schedule(panel), reference)
    add_neighbor_terms(panel)
    return panel


def add_neighbor_terms(panel: Panel) -> None:
    """Fill in the terms that average the neighbours' arms and states."""
    design, terms = panel.design, panel.terms
    if terms.n_treatments == 2:
        design[:, :, [SHARE]] = neighbor_mean(design[:, :, [OWN]], panel.neighbors)
    if terms.has_neighbor_states:
        states = design[:, :, terms.states]
        design[:, :, terms.neighbor_states] = neighbor_mean(states, panel.neighbors)


def observed_schedule(panel: Panel) -> Floats:
    """Return each row's arm, with NaN where the row is absent."""
    return np.where(panel.present, panel.design[:, :, OWN], np.nan)
