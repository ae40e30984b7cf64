"""Which column plays which role, and what its labels mean."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skcqte._messages import message, setting
from skcqte._sources.columns import find_column, match_labels, read_labels, read_numbers
from skcqte._storage import record
from skcqte._table.intervals import Intervals
from skcqte._table.places import place_labels
from skcqte._table.shares import arm_name, arm_share, new_arms
from skcqte._table.variables import (
    KEYS,
    MAX_ARMS,
    Variables,
    learn_regions,
    needs_no_control,
)
from skcqte._text import first_few, show, show_all
from skcqte._typing import Floats, Ints, Labels
from skcqte.exceptions import InputError, NotIdentifiedError, SolverError

_FEWEST_ROWS = 5


class Rows(NamedTuple):
    """A table's rows as numbers, in the table's order."""

    interval: Ints  # (n_rows,)
    region: Ints  # (n_rows,)
    arms: Floats  # (n_rows,) all 0 with no treatment
    states: Floats  # (n_rows, n_states)
    covariates: Floats  # (n_rows, n_covariates)
    others: Floats  # (n_rows, n_other_arms) NaN where that experiment was not running


def _places(
    frame: pd.DataFrame, market: int | None, region: int | None
) -> pd.Series | None:
    columns = (None if i is None else frame.iloc[:, i] for i in (market, region))
    return place_labels(*columns)


@record("layout")
@dataclass(frozen=True, eq=False)
class Layout:
    """What `fit` learns about the table, so that later tables are read alike."""

    names: tuple[Any, ...]
    day: int | None
    interval: int | None
    region: int | None
    treatment: int | None
    states: tuple[int, ...]
    covariates: tuple[int, ...]
    intervals: Intervals
    regions: Labels
    arms: Labels  # control, then the new ones
    # With markets, `regions` are the places that `place_labels` names.
    market: int | None = None
    markets: Labels | None = None
    market_codes: Ints = field(default_factory=lambda: np.zeros(0, np.intp))  # by place
    region_names: Labels | None = None  # by place, without the market
    other_arms: tuple[tuple[int, Any], ...] = ()  # each's column, and its label there
    hours: float | None = None  # as in `Variables`

    @classmethod
    def learn(
        cls,
        frame: pd.DataFrame,
        variables: Variables,
        many_arms: bool = False,
        has_breaks: bool = False,
    ) -> "Layout":
        """Find the columns of each role, and the labels in them."""
        roles: dict[int, str] = {}

        def claim(key: Any, role: str) -> int:
            position = find_column(frame, key, setting(role))
            if position in roles:
                raise InputError(
                    "Column {name} is given twice, in {first} and in {second}. Give "
                    "each column one role.",
                    name=show(frame.columns[position]),
                    first=setting(roles[position]),
                    second=setting(role),
                )
            roles[position] = role
            return position

        def claim_all(keys: Any, role: str) -> tuple[int, ...]:
            keys = [] if keys is None else [keys] if np.isscalar(keys) else keys
            return tuple(claim(key, role) for key in keys)

        def claim_one(role: str) -> int | None:
            key = getattr(variables, role)
            return None if key is None else claim(key, role)

        day = claim_one("day")
        interval = claim_one("interval")
        region = claim_one("region")
        market = claim_one("market")
        treatment = claim_one("treatment")
        if day is None and (interval is not None or region is not None):
            raise InputError(
                "With {@interval} or {@region}, also name the day column in {@day}."
            )
        if day is None and market is not None:
            raise InputError("With {@market}, also name the day column in {@day}.")
        if market is None and variables.holdout is not None:
            raise InputError("With {@holdout}, also name the column in {@market}.")
        if treatment is None and variables.control is not None:
            raise InputError(
                "With {@control}, also name the arm's column in {@treatment}."
            )
        covariates = claim_all(variables.covariates, "covariates")
        given = np.ravel(np.array(variables.alongside, dtype=object)).tolist()
        others = claim_all(  # an experiment's own arm adds nothing
            dict.fromkeys(k for k in given if k not in (None, variables.treatment)),
            "alongside",
        )
        if variables.states is None:
            states = tuple(i for i in range(frame.shape[1]) if i not in roles)
        else:
            states = claim_all(variables.states, "states")

        only = np.zeros(1, dtype=np.int64)
        places = _places(frame, market, region)
        codes, regions = (only, only) if places is None else learn_regions(places)
        layout = cls(
            tuple(frame.columns),
            day,
            interval,
            region,
            treatment,
            states,
            covariates,
            Intervals(only, np.zeros(1))
            if interval is None
            else Intervals.learn(frame.iloc[:, interval], has_breaks),
            regions,
            only[:0]
            if treatment is None
            else learn_arms(frame.iloc[:, treatment], variables.control, many_arms),
            hours=variables.hours,
            other_arms=tuple(
                (i, arm) for i in others for arm in new_arms(frame.iloc[:, i])
            ),
        )
        if market is None:
            return layout
        first_rows = frame.iloc[np.unique(codes, return_index=True)[1]]
        market_codes, markets = read_labels(first_rows.iloc[:, market])
        return replace(
            layout,
            market=market,
            markets=markets,
            market_codes=market_codes,
            region_names=None
            if region is None
            else first_rows.iloc[:, region].to_numpy(),
        )

    @property
    def place_name(self) -> str | None:
        """What `regions` are, or None if the table is of one place."""
        if self.region is not None:
            return "region"
        return None if self.market is None else "market"

    @property
    def shape(self) -> tuple[int, int]:
        """The number of intervals and of regions."""
        return len(self.intervals.labels), len(self.regions)

    def with_arm(self, covariates: Sequence[str] = ()) -> "Layout":
        """Return a history's layout, with further covariates and arms of 0 and 1."""
        start = len(self.names)
        arm = len(self.names) + len(covariates)
        return replace(
            self,
            names=(*self.names, *covariates, "treatment"),
            covariates=(*self.covariates, *range(start, arm)),
            treatment=arm,
            arms=np.arange(2),
        )

    def roles(self) -> dict[str, Any]:
        """Return the settings that pick the same columns from a wider table."""
        keys = {role: getattr(self, role) for role in KEYS}
        others = list(dict.fromkeys(self.names[i] for i, _ in self.other_arms))
        return {
            **({"alongside": others} if others else {}),
            **{role: self.names[i] for role, i in keys.items() if i is not None},
            "states": [self.names[i] for i in self.states],
            "covariates": [self.names[i] for i in self.covariates],
        }

    def read(self, frame: pd.DataFrame) -> Rows:
        """Encode a table that has the columns seen in `fit`."""
        if tuple(frame.columns) != self.names and set(frame.columns) == set(self.names):
            frame = frame[list(self.names)]
        interval = region = np.zeros(len(frame), dtype=np.intp)
        arms = np.zeros(len(frame))
        if self.interval is not None:
            interval = self.intervals.encode(frame.iloc[:, self.interval])
        if (places := _places(frame, self.market, self.region)) is not None:
            region = match_labels(places, self.regions, str(self.place_name))
        if self.treatment is not None:
            arm = match_labels(frame.iloc[:, self.treatment], self.arms, "arm")
            arms = arm.astype(np.float64)
        states, covariates = (
            np.reshape(
                [read_numbers(frame.iloc[:, i]) for i in part], (-1, len(frame))
            ).T
            for part in (self.states, self.covariates)
        )
        others = [arm_share(frame.iloc[:, i], arm) for i, arm in self.other_arms]
        shares = np.reshape(others, (-1, len(frame))).T
        return Rows(interval, region, arms, states, covariates, shares)

    @property
    def other_names(self) -> list[str]:
        """A name for each of `other_arms`."""
        return [arm_name(self.names[i], arm) for i, arm in self.other_arms]

    def read_days(self, frame: pd.DataFrame) -> tuple[Ints, Labels]:
        """Return each row's day, counted from 0, and the days' labels."""
        if self.day is None:
            return np.arange(len(frame)), np.arange(len(frame))
        return read_labels(frame.iloc[:, self.day])

    def name_cell(self, interval: int, region: int) -> str:
        """Say which cell is meant."""
        parts = []
        if self.interval is not None:
            parts.append(f"interval {self.intervals.name(interval)}")
        if self.place_name is not None:
            parts.append(f"{self.place_name} {show(self.regions[region])}")
        return " of ".join(parts) or "the only interval"

    @contextmanager
    def naming_failures(self) -> Iterator[None]:
        """Have a `SolverError` name its cell."""
        try:
            yield
        except SolverError as error:
            if error.cell is None:
                raise
            raise SolverError(f"In {self.name_cell(*error.cell)}: {error}") from None

    def name_cells(self, mask: Any) -> str:
        """Name the first few cells of a mask of shape (n_intervals, n_regions)."""
        cells = np.argwhere(mask)
        return first_few((self.name_cell(*cell) for cell in cells[:5]), len(cells))


def learn_arms(column: pd.Series, control: Any, many: bool) -> Labels:
    """Return the label of the control arm, then those of the new ones."""
    what = f"Column {show(column.name)}"
    codes, labels = read_labels(column)
    if len(labels) == 1:
        raise NotIdentifiedError(
            "{what} needs two arms but has one arm: {labels}. Add rows of the other "
            "arm, or leave {@treatment} out for a baseline.",
            what=what,
            labels=show_all(labels),
        )
    if len(labels) > (MAX_ARMS if many else 2):
        limit = f"can have up to {MAX_ARMS}" if many else "needs two"
        other = message(
            ", or use DistributedLagRegressor ({@horizon}), which takes more"
        )
        raise InputError(
            "{what} {limit} arms but has {count} arms: {labels}. Keep the rows of "
            "fewer arms, merge labels that mean the same{other}.",
            what=what,
            limit=limit,
            count=len(labels),
            labels=show_all(labels),
            other="" if many else other,
        )
    if len(labels) > 2 and (counts := np.bincount(codes)).min() < _FEWEST_ROWS:
        raise NotIdentifiedError(
            "{what} has {label} in only {count} rows, too few for an arm. Correct the "
            "label, or drop those rows.",
            what=what,
            label=show(labels[counts.argmin()]),
            count=counts.min(),
        )
    listed = f"{show_all(labels[:-1])} and {show(labels[-1])}"
    if control is None:
        if not needs_no_control(labels.tolist()):
            raise InputError(
                "{what} has the arms {listed}. Set {@control} to the label of the old "
                "policy, or code the arms 0/1. In a pipeline, pass this column through "
                "unscaled.",
                what=what,
                listed=listed,
            )
        return labels
    if not np.isscalar(control) or control not in labels.tolist():
        raise InputError(
            "{@control} is {control}, but column {name} has the arms {listed}. Set it "
            "to one of them.",
            control=show(control),
            name=show(column.name),
            listed=listed,
        )
    return labels[np.argsort([label != control for label in labels], kind="stable")]
