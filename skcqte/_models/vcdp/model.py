"""The paper's model, from its settings to its fits."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skcqte._findings import Finding
from skcqte._messages import Message, setting
from skcqte._models.assumptions import in_space
from skcqte._models.base import Fitted, Model
from skcqte._models.lag.model import LagModel
from skcqte._models.lag.problem import Setup
from skcqte._models.vcdp import review, support
from skcqte._models.vcdp.fit import VCDPFit, fit_panel
from skcqte._models.vcdp.schedule import ScheduleFit, schedule_problem
from skcqte._models.vcdp.smoothing import (
    KERNELS,
    Kernel,
    Smoother,
    space_weights,
    time_weights,
)
from skcqte._panel.build import Experiment, read_experiment
from skcqte._panel.layout import Layout
from skcqte._panel.regions import read_coordinates
from skcqte._settings.choices import CARRYOVERS
from skcqte._table.variables import Variables
from skcqte._typing import Floats, Quantile
from skcqte._validation import check_number, check_option
from skcqte.exceptions import InputError, NotIdentifiedError


@dataclass(frozen=True, eq=False)
class VCDPModel(Model):
    """A varying coefficient decision process. The temporal one has a single region."""

    bandwidth: float
    state_bandwidth: float
    kernel: Kernel
    spatial_bandwidth: float = 0.0
    neighbor_states: bool = False
    coordinates: Any = None  # in any form that `_panel.regions` reads
    carryover: str = "markov"
    reach: int | None = None  # of the states' response to the schedule
    across_days: bool = False
    persistence: float | None = None  # of the states, to assume in place of Φ(t)

    def read(self, frame: pd.DataFrame, variables: Variables) -> Experiment:
        """Read a table of two arms, with an outcome of 0."""
        check_option(self.neighbor_states, setting("neighbor_states"), [False, True])
        if self.neighbor_states and variables.neighbors is None:
            raise InputError("With {@neighbor_states=True}, also give {@neighbors}.")
        return read_experiment(frame, variables, False, self.neighbor_states)

    def _space_weights(self, layout: Layout) -> Floats:
        bandwidth = check_number(
            self.spatial_bandwidth, setting("spatial_bandwidth"), 0
        )
        if layout.region is None and self.coordinates is not None:
            raise InputError(
                "With {@coordinates}, also name the region column in {@region}."
            )
        places = read_coordinates(self.coordinates, layout.regions)
        if places is None:
            return np.eye(len(layout.regions))
        return space_weights(self.kernel, bandwidth, places)

    def _smoother(self, layout: Layout) -> Smoother:
        bandwidth = check_number(self.bandwidth, setting("bandwidth"), 0)
        state_bandwidth = check_number(
            self.state_bandwidth, setting("state_bandwidth"), 0
        )
        if not callable(self.kernel):
            check_option(self.kernel, "kernel (if not a callable)", list(KERNELS))
        m = layout.shape[0]
        return Smoother(
            time_weights(self.kernel, bandwidth, m, m),
            time_weights(self.kernel, state_bandwidth, m, m - 1),
            self._space_weights(layout),
        )

    def _bandwidths(self, layout: Layout) -> dict[str, float]:
        """Return the bandwidths that have something to smooth, by their names."""
        m, r = layout.shape
        in_use = {
            "bandwidth": m > 1,
            "state_bandwidth": m > 2,
            "spatial_bandwidth": r > 1 and self.coordinates is not None,
        }
        return {name: getattr(self, name) for name, used in in_use.items() if used}

    def _response_setup(self, experiment: Experiment) -> Setup | None:
        """Return the settings of the states' response, if the schedule is to show it.

        In a day of two intervals nothing is carried twice, so both kinds are the same.
        """
        check_option(self.carryover, setting("carryover"), CARRYOVERS)
        if self.carryover == "markov":
            for name in ("reach", "across_days"):
                if getattr(self, name) != getattr(VCDPModel, name):
                    raise InputError(
                        "{name} applies only with {@carryover=schedule}.",
                        name=setting(name),
                    )
            return None
        layout = experiment.layout
        is_short = layout.shape[0] < 3 and not self.across_days
        if layout.treatment is None or is_short:
            return None
        return LagModel("auto", self.reach, self.across_days, "local").setup(experiment)

    def shows_response(self, experiment: Experiment) -> bool:
        """Say whether there are states, and the schedule shows their response."""
        if not experiment.panel.terms.n_states:
            return False
        setup = self._response_setup(experiment)
        return bool(setup and schedule_problem(experiment.panel, setup))

    def solve(self, experiment: Experiment, quantile: Quantile) -> Fitted:
        """Fit the outcome model and the state model."""
        layout = experiment.layout
        panel = experiment.panel
        smoother = self._smoother(layout)
        setup = self._response_setup(experiment)
        if problems := support.cell_problems(layout, panel):
            raise NotIdentifiedError(Message(problems[0]))
        fit = fit_panel(panel, smoother, quantile, self.persistence)
        counts = support.count_arms(panel, panel.present)
        notes = support.note_few_days(layout, counts, quantile)
        notes += support.note_one_arm(layout, panel)
        notes += review.review(layout, fit)
        notes += review.note_unsmoothed(self._bandwidths(layout), smoother)
        if setup is not None:
            problem = schedule_problem(panel, setup)
            fit = ScheduleFit.of(fit, setup, is_shown=problem is not None)
            notes += review.review_response(experiment, fit, problem)
        return Fitted(self, experiment, fit, notes)

    def problems(self, experiment: Experiment) -> list[str]:
        """Name the cells that have too few days for a test."""
        data = experiment.layout, experiment.panel
        return support.cell_problems(*data) or support.residual_problems(*data)

    def design_notes(self, fit: VCDPFit) -> list[Finding]:
        """Say if own and spillover effects are identified only as their sum."""
        return review.note_joint_switching(fit)

    def assumptions(self, fitted: Fitted) -> list[str]:
        """Say what carries the effect, and how far it may reach."""
        in_time = review.in_time(fitted.experiment.layout, fitted.fit)
        return [in_time, in_space(fitted.fit.panel, None)]
