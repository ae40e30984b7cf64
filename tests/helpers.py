import pytest

from skcqte import DistributedLagRegressor, SpatioTemporalVCDP, TemporalVCDP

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


unwarned = pytest.mark.filterwarnings("ignore::skcqte.exceptions.DesignWarning")
