"""What a model offers, and the one way in which a table's outcomes get fitted."""

from abc import ABCMeta, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from skcqte._findings import Finding
from skcqte._models.assumptions import in_space
from skcqte._models.leaks import note_leaks
from skcqte._panel.build import Experiment
from skcqte._panel.regions import note_neighbors
from skcqte._table.variables import Variables
from skcqte._text import show
from skcqte._typing import Bools, Floats, Quantile
from skcqte._validation import naming


@dataclass(frozen=True, eq=False)
class Fitted:
    """A model of one outcome at one quantile."""

    model: "Model"
    experiment: Experiment
    fit: Any  # the model's own kind of `Fit`
    findings: list[Finding]
    name: str = "outcome"
    # A subclass of an estimator may check the total in its own way.
    own_checks: Callable[[Any], list[Finding]] | None = None

    @property
    def has_effects(self) -> bool:
        """Whether there is a treatment. A baseline has none."""
        return self.experiment.layout.treatment is not None

    def assumptions(self) -> list[str]:
        """Return the clauses that a verdict on the total must be given with."""
        return list(filter(None, self.model.assumptions(self)))

    def without_work(self) -> "Fitted":
        """Let go of the arrays that only resampling needs."""
        return replace(self, fit=self.fit.without_work())


class Model(metaclass=ABCMeta):
    """A model's settings. It holds no data, and raises no warning."""

    @abstractmethod
    def read(self, frame: pd.DataFrame, variables: Variables) -> Experiment:
        """Read a table, with an outcome of 0."""

    @abstractmethod
    def solve(self, experiment: Experiment, quantile: Quantile) -> Fitted:
        """Estimate the effects and no more, as a simulation needs them."""

    def fit(
        self, experiment: Experiment, quantiles: Sequence[Quantile]
    ) -> list[Fitted]:
        """Fit all that a user may ask for, at each quantile."""
        return [self.solve(experiment, quantile) for quantile in quantiles]

    def problems(self, experiment: Experiment) -> list[str]:
        """Say what stops a test of an experiment, besides what `solve` raises."""
        return []

    def design_notes(self, fit: Any) -> list[Finding]:
        """Say what a schedule leaves open although the three effects are known."""
        return []

    def assumptions(self, fitted: Fitted) -> list[str]:
        """Say what the total assumes. A clause may be empty."""
        return [in_space(fitted.fit.panel, None)]


class SharedPanel:
    """A table that is read once, and fitted for any number of outcomes.

    `unused` has the covariates that some outcomes do without, by the outcome's name.
    Any `weights` are those of the table's rows.
    """

    def __init__(
        self,
        model: Model,
        frame: pd.DataFrame,
        variables: Variables,
        unused: Mapping[str, Sequence[str]] | None = None,
        weights: Floats | None = None,
    ) -> None:
        self.weights = weights
        self.unused = unused or {}
        self.model = model
        self.frame = frame
        self.variables = variables
        self._experiments: dict[bytes, Experiment] = {}

    def _experiment(self, rows: Bools) -> Experiment:
        key = rows.tobytes()
        if key not in self._experiments:
            frame = self.frame if rows.all() else self.frame[rows]
            self._experiments[key] = self.model.read(frame, self._variables_of(rows))
        return self._experiments[key]

    def _variables_of(self, rows: Bools) -> Variables:
        """Return the roles for some rows, less any holdout that has none of them."""
        if rows.all() or self.variables.holdout is None:
            return self.variables
        whole = self._experiment(np.ones(len(rows), dtype=bool))
        assert whole.layout.markets is not None
        regions = np.unique(whole.places.region[rows])
        codes = whole.layout.market_codes[regions[whole.panel.held[regions]]]
        held = whole.layout.markets[np.unique(codes)].tolist()
        return replace(self.variables, holdout=held or None)

    def fit(
        self, outcome: Floats, name: str, quantiles: Sequence[Quantile]
    ) -> list[Fitted]:
        """Fit an outcome at each quantile. The rows where it is NaN count as absent."""
        known = ~np.isnan(outcome)
        where = None if known.all() else f"the rows where {show(name)} has a value"
        rows = known if self.weights is None else known & (self.weights > 0)
        with naming(where):
            experiment = self._experiment(rows).with_outcome(outcome[rows])
        if self.weights is not None:
            experiment = experiment.with_weights(self.weights[known])
        if names := self.unused.get(name):
            experiment = experiment.without_covariates(names)
        with experiment.layout.naming_failures():
            fits = self.model.fit(experiment, quantiles)
        layout = experiment.layout
        regions = layout.regions if layout.region_names is None else layout.region_names
        notes = note_leaks(experiment)
        notes += note_neighbors(self.variables.neighbors, pd.unique(regions))
        return [replace(one, findings=one.findings + notes, name=name) for one in fits]
