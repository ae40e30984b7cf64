"""The estimator that stands for one of the core's models, for users to go on with."""

from skcqte._estimators.base import EffectModel
from skcqte._estimators.lag import DistributedLagRegressor
from skcqte._estimators.spatiotemporal import SpatioTemporalVCDP
from skcqte._estimators.temporal import TemporalVCDP
from skcqte._models.base import Model
from skcqte._models.lag.model import LagModel
from skcqte._table.variables import Variables


def as_estimator(model: Model, variables: Variables) -> EffectModel:
    """Return an unfitted estimator with the same settings."""
    estimator: EffectModel
    if isinstance(model, LagModel):
        estimator = DistributedLagRegressor()
    else:
        estimator = TemporalVCDP() if variables.region is None else SpatioTemporalVCDP()
    known = estimator.get_params()
    given = vars(model) | vars(variables)
    return estimator.set_params(**{k: v for k, v in given.items() if k in known})
