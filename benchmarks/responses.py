"""Responses to plant, by lag. Each gains 1 in all, before any payback."""

import numpy as np

from planted import LAGS, at, fading, scaled

RESPONSES = {
    "in the same hour": at(0),
    "with a half-life of 1 hour": fading(1),
    "with a half-life of 3 hours": fading(3),
    "evenly over 6 hours": at(*range(6)),
    "4 hours later": at(4),
    "at once, borrowed from later": at(0) - fading(2),
}
PAYBACK = {
    f"{name} paid back, with a half-life of {hours}": at(0) - share * fading(hours)
    for name, share in (("half", 0.5), ("all", 1))
    for hours in (1, 2, 4)
}
# The prior was chosen with these, and all above, in view.
SEEN = {
    "two bumps": (at(1) + at(6)) / 2,
    "a ramp that stops": scaled(LAGS * (LAGS < 8.0)),
    "a dip, then a gain": 2 * at(2, 3, 4, 5) - at(0),
    "a damped swing": scaled(0.75**LAGS * np.cos(LAGS * np.pi / 6)),
    "a power law": scaled((LAGS + 2.0) ** -2.5),
    "an echo that changes sign": 1.5 * at(1) - at(3) + 0.5 * at(5),
    "half of it is paid back slowly": 2 * fading(1) - fading(3),
    "a gamma bump": scaled(LAGS**2 * np.exp(-LAGS / 1.3)),
    "it starts late, and fades": np.roll(fading(1.5), 3),
    "a loss first, then a slow gain": 1.5 * fading(2) - 0.5 * at(0, 1),
}
# These are kept out of the choice of the prior.
UNSEEN = {
    "a gain now, and another after 7 hours": (at(0) + at(7)) / 2,
    "a spike, on a long and low plateau": 0.4 * at(0) + 0.6 * at(*range(1, 9)),
    "it overshoots, and then settles": 1.6 * at(0, 1) - 0.6 * at(2, 3),
    "a third is taken back after 5 hours": 1.5 * at(0) - 0.5 * at(5, 6),
    "a lognormal delay": scaled(
        np.exp(-(np.log((LAGS + 0.5) / 2.5) ** 2) / 0.8) / (LAGS + 0.5)
    ),
}
