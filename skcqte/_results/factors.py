"""What a rule may be made of: the columns of `by` that are known beforehand."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy.special import ndtr

from skcqte._models.assumptions import interval_hours
from skcqte._models.lag.estimate import Estimator
from skcqte._models.lag.least_squares import LeastSquares
from skcqte._models.lag.modifiers import random_walk
from skcqte._models.lag.timeline import Timeline, flat
from skcqte._models.statistics import SOURCES
from skcqte._panel.build import Experiment
from skcqte._results.partition import Partition, weekdays
from skcqte._settings.rule import WEEKDAYS, Clause
from skcqte._table.outcomes import NO_LABEL
from skcqte._table.segments import quartile_edges
from skcqte._text import as_text, show
from skcqte._typing import Bools, Floats, Ints
from skcqte.exceptions import NotIdentifiedError

Kind = Literal["hour", "weekday", "market", "region", "column"]
_LEVEL = 0.001  # of the test that the policy moves a column


def in_panel(experiment: Experiment, values: Any) -> Any:
    """Return the values of a table's rows as the lag model's flat column."""
    grid = np.zeros(experiment.panel.present.shape, dtype=values.dtype)
    grid[experiment.places] = values
    return flat(grid)


def _ranges(picked: Bools, starts: Floats, ends: Floats) -> list[tuple[float, float]]:
    """Join the picked spans that touch."""
    found: list[tuple[float, float]] = []
    for start, end in zip(starts[picked].tolist(), ends[picked].tolist(), strict=True):
        if found and np.isclose(found[-1][1], start):
            start = found.pop()[0]
        found.append((start, end))
    return found


@dataclass(frozen=True, eq=False)
class Factor:
    """One column of `by`, in an experiment's rows."""

    name: Hashable
    partition: Partition
    experiment: Experiment
    timeline: Timeline

    @cached_property
    def _tested(self) -> Bools:
        return self.experiment.panel.rows[self.experiment.places]

    def _follows(self, *keys: Ints) -> bool:
        """Say whether the rows that share some keys share their level."""
        levels = pd.Series(self.partition.codes[self._tested])
        return levels.groupby([key[self._tested] for key in keys]).nunique().max() == 1

    @cached_property
    def _keys(self) -> dict[Kind, tuple[Ints, Any]]:
        """Each row's code, and the codes' labels, in what a flag knows by itself."""
        layout = self.experiment.layout
        places = self.experiment.places
        keys: dict[Kind, tuple[Ints, Any]] = {"hour": (places.interval, None)}
        days = weekdays(self.experiment)
        # In a short experiment, the weather can follow the weekday by chance.
        if days is not None and (self.name == "weekday" or len(days) > 14):
            keys["weekday"] = days[places.day], WEEKDAYS
        if layout.markets is not None:
            keys["market"] = layout.market_codes[places.region], layout.markets
        if layout.region is not None:
            names = (
                layout.regions if layout.region_names is None else layout.region_names
            )
            codes, labels = pd.factorize(pd.Index(names))
            keys["region"] = codes[places.region], labels
        return keys

    @cached_property
    def kind(self) -> Kind:
        """What settles the level. For a daypart, that is the hour."""
        found = (
            kind for kind, (codes, _) in self._keys.items() if self._follows(codes)
        )
        return next(found, "column")

    @cached_property
    def _by_interval(self) -> Ints:
        """The level of each interval of the day, if the hour settles it."""
        levels = np.zeros(self.experiment.layout.shape[0], np.intp)
        tested = self._tested
        levels[self.experiment.places.interval[tested]] = self.partition.codes[tested]
        return levels

    @cached_property
    def ranks(self) -> Ints:
        """Each level's place in order. Times of day are in the clock's."""
        ranks = np.arange(len(self.partition.labels))
        if self.kind == "hour":
            ranks[pd.unique(self._by_interval)] = ranks.copy()
        return ranks

    @property
    def is_ordered(self) -> bool:
        """Whether neighbouring levels are alike."""
        return self.partition.is_ordered or self.kind == "hour"

    def basis(self) -> Floats:
        """Return the modifiers (n, n_levels) by which the effect may vary."""
        count = len(self.ranks)
        return random_walk(count)[:, self.ranks] if self.is_ordered else np.eye(count)

    def units(self) -> Ints:
        """Return each level's unit. The hours of a schedule's fixed window are one."""
        if self.kind != "hour" or 2 * len(self.timeline.switch_times) > len(self.ranks):
            return self.ranks
        ranks = self.ranks[self._by_interval]
        is_start = np.isin(
            np.arange(len(self.ranks)), ranks[self.timeline.switch_times]
        )
        return np.r_[0, is_start[1:].cumsum()][self.ranks]

    @property
    def hours(self) -> tuple[Floats, Floats] | None:
        """When each interval starts and ends on the clock, if the labels tell."""
        layout = self.experiment.layout
        length = interval_hours(layout, self.timeline.across_days)
        if not length or (starts := layout.intervals.values) is None:
            return None
        is_clock = len(starts) < 2 or np.isclose(starts[1] - starts[0], length)
        return (starts, starts + length) if is_clock else None

    def clause(self, picked: Bools) -> Clause:
        """Say that a row has one of the levels that are picked."""
        partition = self.partition
        labels = [x for x, yes in zip(partition.labels, picked, strict=True) if yes]
        if self.kind == "hour" and self.hours is not None:
            ranges = _ranges(picked[self._by_interval], *self.hours)
            if len(ranges) > 1 and np.isclose(ranges[-1][1], ranges[0][0] + 24):
                ranges[-1] = ranges[-1][0], ranges.pop(0)[1] + 24
            return Clause("hour", ranges=ranges)
        if self.kind == "hour":
            slots = np.array(self.experiment.layout.intervals.labels, dtype=object)
            return Clause(
                "interval", list(map(as_text, slots[picked[self._by_interval]]))
            )
        if self.kind != "column":
            codes, names = self._keys[self.kind]
            seen = np.unique(codes[self._tested & picked[partition.codes]])
            return Clause(self.kind, [as_text(names[i]) for i in seen])
        if partition.numbers is None:
            return Clause(str(self.name), labels)
        edges = quartile_edges(partition.numbers)
        rows = picked[partition.codes] & partition.numbers.notna().to_numpy()
        bands = np.searchsorted(edges, partition.numbers[rows].to_numpy(float)) - 1
        is_in = np.isin(np.arange(len(edges) - 1), bands)
        empty = [NO_LABEL] * (NO_LABEL in labels)
        return Clause(str(self.name), empty, _ranges(is_in, edges[:-1], edges[1:]))

    def _is_moved(self, estimator: Estimator) -> bool:
        """Test whether the column responds to the arm, within its first lags."""
        whitened = estimator.mean.whitened
        codes = self.partition.codes
        values = (codes == np.unique(codes)[:, None]).astype(float)
        if (numbers := self.partition.numbers) is not None:
            values = numbers.rank(pct=True).fillna(0.5).to_numpy(float)[None]
        columns = np.array([in_panel(self.experiment, one) for one in values])
        lags = whitened.partialled(whitened.first_lags)
        for target in whitened.transform(columns):
            fit = LeastSquares(lags, target, whitened.regression.sandwich)
            errors = np.sqrt(np.abs(fit.covariance().diagonal())) + 1e-9
            p_value = 2 * ndtr(-np.abs(fit.coef / errors).max())
            if p_value < _LEVEL / (len(lags) * len(columns)):
                return True
        return False

    def check(self, fit: Any) -> None:
        """Refuse what is not known beforehand, or what the schedule cannot show."""
        layout = self.experiment.layout
        places = self.experiment.places
        name = show(self.name)
        day = places.day
        market = (
            layout.market_codes[places.region]
            if layout.markets is not None
            else 0 * day
        )
        if self.name in ("week", layout.roles()["day"]):
            raise NotIdentifiedError(
                "There is no rule by {name}, since those days will not come again. Set "
                "{@by} to the hour, the weekday, a place or a covariate.",
                name=name,
            )
        is_state = self.name in [layout.names[i] for i in layout.states]
        if is_state or (self.kind == "column" and self._is_moved(fit.estimator())):
            raise NotIdentifiedError(
                "There is no rule by {name}, since the policy can change it. A rule "
                "may use only what is known before the policy acts, such as a forecast "
                "of it.",
                name=name,
            )
        if not (self.timeline.has_short_runs or self._follows(day, places.region)):
            raise NotIdentifiedError(
                "There is no rule by {name}, which changes within a day. The arms "
                "seldom do, so a gain that is paid back later in the day would pass "
                "for one that stays. Run an experiment that switches several times a "
                "day.",
                name=name,
            )
        is_shown = SOURCES[0] in fit.names and fit.sources_apart
        is_alone = fit.setup.spillover == "local" and len(fit.panel.exposures) == 1
        if not (is_shown or is_alone or self._follows(day, places.interval, market)):
            raise NotIdentifiedError(
                "There is no rule by {name}, which differs between regions that may "
                "take business from each other. That needs regions that switch apart, "
                "with {@neighbors} or {@spillover=city}. If nothing passes between "
                "them, name their column in {@market}.",
                name=name,
            )
