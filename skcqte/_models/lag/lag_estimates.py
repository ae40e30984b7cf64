"""All that the regression tells the prior: the lags' estimates and their covariance."""

from dataclasses import dataclass

import numpy as np

from skcqte._storage import record
from skcqte._typing import Floats, Ints


@record("lag estimates")
@dataclass(frozen=True, eq=False)
class LagEstimates:
    """The coefficients of the groups of lags, as shares of a cell's size, per lag.

    No prior has shrunk them. The covariance is singular if the schedule hides some
    combination of them, and its pseudo-inverse is then the precision.
    """

    spans: Ints  # (p, 3) each one's exposure, first lag, and the lag after its last
    estimate: Floats  # (p,)
    covariance: Floats  # (p, p)
    n_new_arms: int  # an exposure is ``source * n_new_arms + arm``
    reach: int  # in steps, as the lags are

    @property
    def edges(self) -> Ints:
        """The first lag of each group, then the lag after the last group."""
        return np.unique(self.spans[:, 1:])

    @property
    def arms(self) -> Ints:
        """The new arm of each coefficient, from 0."""
        return self.spans[:, 0] % self.n_new_arms
