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
