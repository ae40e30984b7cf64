import warnings
from contextlib import contextmanager

import numpy as np
import pytest

from skcqte import (
    DistributedLagRegressor,
    QuantileEffectTest,
    SpatioTemporalVCDP,
    TemporalVCDP,
)
from skcqte.design import make_schedule
from skcqte.exceptions import DesignWarning

KEYS = {"day": "day", "interval": "interval", "treatment": "treatment"}


def temporal(**settings):
    return TemporalVCDP(**{**KEYS, **settings})


def spatial(city, **settings):
    places = {"neighbors": city.neighbors, "coordinates": city.coordinates}
    return SpatioTemporalVCDP(**{**KEYS, "region": "region", **places, **settings})


def effects(model):
    return model.total_effect_, model.direct_effect_, model.indirect_effect_


def lagged(**settings):
    return DistributedLagRegressor(**{**KEYS, **settings})


@contextmanager
def warnings_of(*kinds):
    """Let pass a DesignWarning of some kinds, and fail on one of any other."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DesignWarning)
        yield
    found = [one.message.finding for one in caught if one.category is DesignWarning]
    others = [(one.kind, one) for one in found if one.kind not in (*kinds, "bandwidth")]
    assert not others, others


# Lets a test raise warnings of the kinds that it names. Any other fails it.
may_warn = pytest.mark.may_warn


def market(seed, days=28, m=12, response=(1, 2), noise=1.0, across=True, **design):
    """A busy and a quiet time of day, drifting noise, and an additive response."""
    rng = np.random.default_rng(seed)
    design = {"design": "jittered", "switch_length": 2, **design}
    X = make_schedule(days, m, random_state=rng, **design)
    shocks = np.convolve(rng.normal(size=len(X) + 20), 0.7 ** np.arange(21), "valid")
    arms = X["treatment"].to_numpy().reshape(1 if across else days, -1)
    effect = np.ravel([np.convolve(row, response)[: len(row)] for row in arms])
    return X, 50 + 20 * np.sin(X["interval"].to_numpy() / 2) + noise * shocks + effect


def run(model, X, y, **settings):
    settings = {"n_resamples": 39, "random_state": 0, **settings}
    return QuantileEffectTest(model, **settings).fit(X, y)


def kinds(fitted):
    return [finding.kind for finding in fitted.findings_]
