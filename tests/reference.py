"""The paper's estimator, transcribed slowly and with nothing from the package."""

import numpy as np
from scipy.optimize import linprog

KERNELS = {
    "epanechnikov": lambda u: max(1 - u * u, 0),
    "triangular": lambda u: max(1 - abs(u), 0),
    "gaussian": lambda u: np.exp(-u * u / 2),
}


def highs(X, y, tau, tilt=0.0):
    n, p = X.shape
    return linprog(
        np.r_[np.zeros(p), np.full(n, tau + tilt), np.full(n, 1 - tau - tilt)],
        A_eq=np.c_[X, np.eye(n), -np.eye(n)],
        b_eq=y,
        bounds=[(None, None)] * p + [(0, None)] * (2 * n),
        method="highs-ds",
        options={
            "primal_feasibility_tolerance": 1e-10,
            "dual_feasibility_tolerance": 1e-10,
        },
    ).x[:p]


def average(values, weights):
    return sum(w * v for w, v in zip(weights, values, strict=True)) / sum(weights)


def paper_effects(
    frame,
    quantile,
    states=("demand", "supply"),
    covariates=(),
    bandwidth=0.1,
    state_bandwidth=0.0,
    kernel="epanechnikov",
    neighbors=None,
    coordinates=None,
    spatial_bandwidth=0.2,
):
    """Return the total, direct and indirect effect of Propositions 2 and 3."""
    K, states = KERNELS[kernel], list(states)
    frame = frame if "region" in frame else frame.assign(region=0)
    m, regions = frame["interval"].nunique(), sorted(set(frame["region"]))
    cells = {
        key: part.set_index("day")
        for key, part in frame.groupby(["interval", "region"])
    }
    arms = ["treatment", "share"] if neighbors else ["treatment"]

    theta, Theta = {}, {}
    for (t, r), cell in cells.items():
        if neighbors:
            around = [cells[t, other]["treatment"] for other in neighbors[r]]
            cell = cell.assign(share=sum(around) / len(around))
        Z = cell.assign(one=1.0)[[*states, *arms, *covariates, "one"]]
        if quantile == "mean":
            theta[t, r] = np.linalg.lstsq(Z, cell["income"])[0]
        else:
            # Discrete regressors can leave a segment of optima: take its middle.
            tilt = 1e-6 * np.sin(np.arange(len(Z)))
            problem = Z.to_numpy(), cell["income"].to_numpy(), quantile
            theta[t, r] = (highs(*problem, tilt) + highs(*problem, -tilt)) / 2
        if t < m - 1:
            days = Z.index.intersection(cells[t + 1, r].index)
            after = cells[t + 1, r].loc[days, states]
            Theta[t, r] = np.linalg.lstsq(Z.loc[days], after)[0].T

    def smoothed(raw, h, times):
        if h:
            raw = {
                (t, r): average(
                    [raw[j, r] for j in times], [K((j - t) / (m * h)) for j in times]
                )
                for t, r in raw
            }
        if not coordinates:
            return raw
        width = np.ptp(list(coordinates.values()), axis=0) * spatial_bandwidth

        def kappa(a, b):
            u, v = np.subtract(coordinates[a], coordinates[b]) / width
            return K(u) * K(v)

        return {
            (t, r): average(
                [raw[t, s] for s in regions], [kappa(r, s) for s in regions]
            )
            for t, r in raw
        }

    theta = smoothed(theta, bandwidth, range(m))
    Theta = smoothed(Theta, state_bandwidth, range(m - 1))
    d, direct, indirect = len(states), 0.0, 0.0
    for t, r in theta:
        direct += theta[t, r][d : d + len(arms)].sum()
        for k in range(t):
            product = np.eye(d)
            for step in range(k + 1, t):
                product = Theta[step, r][:, :d] @ product
            Gamma = Theta[k, r][:, d : d + len(arms)].sum(axis=1)
            indirect += theta[t, r][:d] @ product @ Gamma
    return direct + indirect, direct, indirect


def lag_total(arms, y, horizon, across_days):
    """The mean's effect by lag as the manual states it, with dense matrices.

    `arms` and `y` are (n_days, n_intervals), with no absent row and no unusual day.
    """
    (n, m), size = y.shape, np.abs(y).mean(axis=0)
    day, t = np.divmod(np.arange(n * m), m)
    age = np.arange(n * m) if across_days else t
    lags = np.array([np.roll(arms.ravel(), k) * (age >= k) for k in range(horizon + 1)])
    rows = np.flatnonzero(age >= horizon * across_days)
    data = np.c_[(y / size).ravel(), lags.T][rows]
    day, t, depth = day[rows], t[rows], np.minimum(age[rows] - age[rows[0]], 2)
    data -= np.array([data[t == one].mean(axis=0) for one in t])
    peers = (t[:, None] == t) & (day[:, None] % 7 == day % 7)
    count, volume = peers.sum(axis=1), (size / np.bincount(t))[t]

    def weekly_share(e):
        pairs = np.outer(e, e)[peers & ~np.eye(len(e), dtype=bool)]
        return np.clip(pairs.mean() / np.mean(e**2), 0, 0.9)

    whiten = np.diag(np.sqrt(volume))
    for turn in range(3):
        white = whiten @ data
        coef = np.linalg.lstsq(white[:, 1:], white[:, 0])[0]
        if turn == 2:
            break
        e = data[:, 0] - data[:, 1:] @ coef
        steps, linked = (e - np.roll(e, 1)) ** 2, volume * (depth > 0)
        rough = np.bincount(day, steps * linked) / np.bincount(day, linked)
        calm = np.minimum(2 * np.median(rough) / rough, 1)[day]
        alike = weekly_share(e * calm)
        u = e - peers @ (e * calm) * alike / (1 - alike + count * alike)
        whiten, left = np.eye(len(e)), [1.0]
        for order in (1, 2):
            past = np.array([np.roll(u, k + 1) for k in range(order)]).T
            usable, predicted = volume * calm**2 * (depth >= order), np.zeros(len(e))
            for one in range(m):
                root = np.sqrt(usable * ((t == one) + 8 / m))
                phi = np.linalg.lstsq(past * root[:, None], u * root)[0]
                predicted[t == one] = past[t == one] @ phi
                for i in np.flatnonzero((t == one) & (depth == order)):
                    whiten[i, i - order : i] = -phi[::-1]
            left.append(min(usable @ (u - predicted) ** 2 / (usable @ u**2), left[-1]))
        whiten *= np.sqrt(volume * left[2] / np.take(left, depth))[:, None]
        alike = weekly_share(whiten @ e * calm)
        kept = np.sqrt((1 - alike) / (1 - alike + count * alike))
        whiten -= ((1 - kept) / count)[:, None] * peers @ whiten
    reached = [size[0 if across_days else k :].sum() for k in range(horizon + 1)]
    return coef * reached
