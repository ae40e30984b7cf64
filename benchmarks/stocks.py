"""Two small businesses in which a policy acts through something that no model sees.

Both run by the hour. All chance is drawn first, so policies can meet the same days.
"""

import numpy as np


def draw_demand(n_days, rng):
    """Return hourly demand with two peaks, slow weather and quick noise."""
    hour = np.arange(24 * n_days) % 24
    usual = (
        30 + 60 * np.exp(-((hour - 12) ** 2) / 8) + 90 * np.exp(-((hour - 19) ** 2) / 8)
    )
    shocks = rng.standard_t(5, len(hour) + 60)
    weather = 0.025 * np.convolve(shocks, 0.9 ** np.arange(61), "valid")
    return 1.0 * rng.poisson(8 * usual * np.exp(weather))


def scooters(demand, arms):
    """A discount brings 15% more riders, who drain a stock of charged scooters."""
    rides, charged, fleet = np.empty(len(arms)), 900.0, 1500.0
    for t, arm in enumerate(arms):
        wanted = demand[t] * (1 + 0.15 * arm)
        rides[t] = wanted * charged / (charged + 0.6 * wanted)
        charged += 0.2 * (fleet - charged) - 0.45 * rides[t]
    return rides


def kitchen(demand, arms):
    """Cooks who work 20% faster shorten a queue, whose length puts customers off."""
    served, queue = np.empty(len(arms)), 0.0
    for t, arm in enumerate(arms):
        queue += demand[t] * np.exp(-queue / 2500)
        served[t] = queue / (1 + 0.5 + queue / (900 * (1 + 0.2 * arm)))
        queue -= served[t]
    return served
