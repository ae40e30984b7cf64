"""A small ridesharing market of agents, which shares nothing with skcqte's models.

Riders appear on a square, more of them in the rush hours and in the rain, and give up
after a while. Idle drivers stay where their last trip ended. A driver is paid when a
trip ends, which is often in a later half hour than it began. The policies differ in
how far they send a driver to a rider: a short reach leaves some riders waiting, and
wastes less driving when cars are scarce.

All chance is drawn before any policy runs, so policies can meet the same riders.
"""

from typing import NamedTuple

import numba
import numpy as np

MINUTES, PER_DAY = 30, 48  # an interval, and the intervals in a day
REACH = np.array([6.0, 2.0])  # kilometres, under the old and the new policy
SIDE, SPEED, N_DRIVERS = 10.0, 0.25, 80  # kilometres, and kilometres a minute


class World(NamedTuple):
    minute: np.ndarray  # when each rider asks, in order
    patience: np.ndarray
    places: np.ndarray  # (n_riders, 4): from x, y to x, y
    drivers: np.ndarray  # (n_drivers, 2) where they start


def draw_world(n_days, rng):
    minutes = np.arange(n_days * 1440)
    hour, weekend = minutes / 60 % 24, minutes // 1440 % 7 >= 5
    rush = np.exp(-((hour - 8.5) ** 2) / 4) * ~weekend + np.exp(-((hour - 18) ** 2) / 8)
    usual = 0.7 + 1.1 * np.sin(np.pi * hour / 24) ** 2 + 1.3 * rush
    spells = np.cumsum(rng.exponential(np.tile([1500, 400], 2 * n_days + 9)))
    raining = np.searchsorted(spells, minutes) % 2
    minute = np.repeat(minutes, rng.poisson(usual * (1 + 0.35 * raining)))
    return World(
        minute,
        rng.gamma(4, 2, len(minute)),
        SIDE * rng.beta(2, 2, (len(minute), 4)),
        SIDE * rng.random((N_DRIVERS, 2)),
    )


@numba.njit(cache=True)
def run(world, arms):
    """Return each interval's income, and the idle and waiting as it starts."""
    income = np.zeros(len(arms))
    idle, waiting = np.zeros(len(arms)), np.zeros(len(arms))
    where, free_at = world.drivers.copy(), np.zeros(N_DRIVERS)
    queue, rider = [0][:0], 0
    for now in range(len(arms) * MINUTES):
        t = now // MINUTES
        if now % MINUTES == 0:
            idle[t], waiting[t] = (free_at <= now).sum(), len(queue)
        while rider < len(world.minute) and world.minute[rider] == now:
            queue.append(rider)
            rider += 1
        still = [0][:0]
        for one in queue:  # the longest waiting comes first
            x, y, to_x, to_y = world.places[one]
            best, least = -1, REACH[arms[t]]
            for driver in range(N_DRIVERS):
                gap = abs(where[driver, 0] - x) + abs(where[driver, 1] - y)
                if free_at[driver] <= now and gap < least:
                    best, least = driver, gap
            if best >= 0:
                length = abs(to_x - x) + abs(to_y - y)
                free_at[best] = now + 2 + (least + length) / SPEED
                where[best, 0], where[best, 1] = to_x, to_y
                if free_at[best] < len(arms) * MINUTES:
                    income[int(free_at[best]) // MINUTES] += 3 + 2 * length
            elif now + 1 - world.minute[one] < world.patience[one]:
                still.append(one)
        queue = still
    return income, idle, waiting
