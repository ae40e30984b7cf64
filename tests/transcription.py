"""The lag model as doc/method.rst states it, with dense matrices and no code of skcqte.

It takes one series with two arms, no absent row, and intervals of an hour or more.
"""

import re
from pathlib import Path

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import brentq
from scipy.special import softmax
from scipy.stats import halfcauchy, halfnorm, norm

PAGE = (Path(__file__).parents[1] / "doc" / "method.rst").read_text(encoding="utf-8")
WEIGHTS = {k: int(v) for k, v in re.findall(r"\* - ([A-Z][a-z ]+)\n +- (\d+)\n", PAGE)}


def less(columns, others):
    """Return what a regression on `others` leaves of some columns."""
    return columns - others @ np.linalg.lstsq(others, columns, rcond=1e-10)[0]


class Rows:
    """A table of day, interval, treatment, y and forecast, in the order of time."""

    def __init__(self, table, horizon, across_days):
        self.n, self.m = table["day"].nunique(), table["interval"].nunique()
        self.horizon, self.across_days = horizon, across_days
        self.all_day, self.all_t = np.divmod(np.arange(len(table)), self.m)
        self.used = np.arange(len(table)) >= horizon * across_days
        self.day, self.t = self.all_day[self.used], self.all_t[self.used]
        self.arms = table["treatment"].to_numpy()
        self.A = self.arms - self.arms.mean()
        self.s = table["y"].abs().groupby(self.all_t).transform("mean").to_numpy()
        self.counts = np.bincount(self.t)
        self.w = self.s[self.used] / self.counts[self.t]
        age = np.arange(len(self.t)) if across_days else self.t
        self.depth = np.minimum(age, 2)
        self.cells = np.eye(self.m)[self.t]
        self.y = self.centred(table["y"].to_numpy() / self.s)
        forecast = table["forecast"].to_numpy() - table["forecast"].mean()
        self.C = self.centred(np.c_[forecast, forecast / self.s])
        self.C /= np.linalg.norm(self.C, axis=0)
        self._outlier_days(table["y"].to_numpy() / self.s)

    def centred(self, columns):
        return less(columns[self.used], self.cells)

    def lag(self, series, k):
        source = np.arange(len(series)) - k
        inside = (source >= 0) & (source < len(series))
        if not self.across_days:
            inside &= source // self.m == self.all_day
        return np.where(inside, series[source % len(series)], 0.0)

    def respond(self, shape, series):
        return sum(v * self.lag(series, k) for k, v in shape.items())

    def _outlier_days(self, relative):
        s, arms = self.s[self.used], self.arms[self.used]
        root = np.sqrt(s)
        e = less(self.y * root, self.C * root[:, None]) / root
        spread = {}
        for day, arm in set(zip(self.day, arms, strict=True)):
            rows = (self.day == day) & (arms == arm)
            spread[day, arm] = np.sqrt(np.average(e[rows] ** 2, weights=s[rows]))
        limit = 3 * np.median(list(spread.values()))
        self.outliers = [
            day
            for day in range(self.n)
            if min(spread.get((day, arm), 0) for arm in (0, 1)) > limit
        ]
        fitted = np.zeros(len(relative))
        fitted[self.used] = self.y - e
        root = np.sqrt(self.s[: self.m])
        components = np.linalg.svd(fitted.reshape(-1, self.m) * root)[2][:2] / root
        for day in self.outliers:
            for profile in (np.ones(self.m), *components):
                column = profile[self.all_t] * (self.all_day == day)
                self.C = np.c_[self.C, self.centred(column)]

    def filter(self, e):
        """Return the matrix W for some residuals."""
        w, t, day, depth = self.w, self.t, self.day, self.depth
        steps, linked = (e - np.roll(e, 1)) ** 2, w * (depth > 0)
        q = np.bincount(day, steps * linked) / np.bincount(day, linked)
        factor = np.minimum(2 * np.median(q) / q, 1)[day]
        W, left = np.eye(len(e)), [1.0]
        for order in (1, 2):
            past = np.array([np.roll(e, k + 1) for k in range(order)]).T
            weights, predicted = w * factor**2 * (depth >= order), np.zeros(len(e))
            for one in range(self.m):
                root = np.sqrt(weights * ((t == one) + 8 / self.m))
                phi = np.linalg.lstsq(past * root[:, None], e * root)[0]
                predicted[t == one] = past[t == one] @ phi
                for i in np.flatnonzero((t == one) & (depth == order)):
                    W[i, i - order : i] = -phi[::-1]
            share = weights @ (e - predicted) ** 2 / (weights @ e**2)
            left.append(min(share, left[-1]))
        W *= np.sqrt(w * left[2] / np.take(left, depth))[:, None]
        peers = (t[:, None] == t) & (day[:, None] % 7 == day % 7)
        u = W @ e * factor
        pairs = np.outer(u, u)[peers & ~np.eye(len(u), dtype=bool)]
        r, n = np.clip(pairs.mean() / np.mean(u**2), 0, 0.9), peers.sum(axis=1)
        return W - ((1 - np.sqrt((1 - r) / (1 - r + n * r))) / n)[:, None] * peers @ W

    def meat(self, X, e, n_others):
        """Return M, for columns and each day's residuals from the fit without it."""
        spare = self.counts - 1
        left = 1 - (self.C.shape[1] + n_others) / spare.sum()
        scaled = e / np.sqrt(spare[self.t] * left)
        noise = np.zeros((self.n, self.m))
        noise[self.day, self.t] = scaled
        days = [self.day == d for d in range(self.n)]
        run = len(self.arms) / (1 + np.count_nonzero(np.diff(self.arms))) / self.m
        b = int(max(self.n**0.25, 2 * run))
        gaps = np.abs(np.subtract.outer(range(self.n), range(self.n)))
        kernel = np.maximum(1 - gaps / b, 0)
        pairs = 0
        for k in range(self.n):
            u = np.array(
                [
                    X[rows].T @ noise[(d + k) % self.n, self.t[rows]]
                    for d, rows in enumerate(days)
                ]
            )
            pairs += u.T @ kernel @ u
        white = scaled @ scaled / self.m * X.T @ X
        N, p = (self.n - 1) ** 2 / b, X.shape[1]
        return (N * pairs + p * white) / (N + p)


class Regression:
    """An outcome on some lags, under one filter."""

    def __init__(self, rows, lags, outcome, W):
        self.rows, self.W = rows, W
        both = np.c_[rows.C, lags]
        self.raw = outcome - both @ np.linalg.lstsq(W @ both, W @ outcome)[0]
        self.X, self.y = self.treat(lags), self.treat(outcome)
        self.theta = np.linalg.lstsq(self.X, self.y)[0]
        self.e = self.y - self.X @ self.theta
        self.deleted = np.empty(len(self.y))
        for own in (rows.day == day for day in range(rows.n)):
            theta = np.linalg.lstsq(self.X[~own], self.y[~own])[0]
            self.deleted[own] = self.y[own] - self.X[own] @ theta

    def treat(self, columns):
        return less(self.W @ columns, self.W @ self.rows.C)


def ridges(estimate, precision, priors):
    """Return each ridge's log density at the estimate, its gain K and its variance.

    They are written with the precision V⁺, since V may be singular.
    """
    found = []
    for sigma in priors:
        grown = np.eye(len(sigma)) + sigma @ precision
        variance = np.linalg.solve(grown, sigma)
        K = variance @ precision
        density = estimate @ precision @ K @ estimate - np.linalg.slogdet(grown)[1]
        found.append((density / 2, K, variance))
    return map(np.array, zip(*found, strict=True))


def nearest(values, cdf):
    return np.diff(np.r_[0, cdf(np.sqrt(values[1:] * values[:-1])), 1])


def fades(first, half_life, lags):
    d = 0.5 ** (1 / half_life)
    return np.array([(1 - d) * d ** (k - first) if k >= first else 0.0 for k in lags])


def hour_columns(rows, shape, when_it_ran):
    curves = [
        np.cos(np.pi * j * (rows.all_t + 0.5) / rows.m) / j
        for j in range(1, min(12, rows.m - 1) + 1)
    ]
    size = {k: abs(v) for k, v in shape.items()}
    always = np.ones(len(rows.A))
    for curve in curves:
        curve = curve - np.average(curve, weights=rows.s)
        ran, launched = (
            rows.respond(shape, curve * x)
            if when_it_ran
            else curve * rows.respond(shape, x)
            for x in (rows.A, always)
        )
        multiple = launched @ rows.s / (rows.respond(size, always) @ rows.s)
        yield ran - multiple * rows.respond(size, rows.A)


def variation(fit, groups, theta):
    """Return the variation by hour, its degrees of freedom, and B Var(γ) B'."""
    rows, R = fit.rows, fit.rows.horizon
    lags = range(groups[0][0], groups[-1][-1] + 1)
    fitted = {
        k: x
        for group, x in zip(groups, theta, strict=True)
        for k in group
        if group[0] <= R
    }
    shapes = [{0: 1.0}] + [
        dict(zip(lags, fades(1, h, lags), strict=True)) for h in (R / 8, R / 2)
    ]
    shapes.append({k: x / sum(map(abs, fitted.values())) for k, x in fitted.items()})
    raw, leaks, estimates, precisions, squares = [], [], [], [], []
    for i, shape in enumerate(shapes):
        raw.append(rows.centred(np.transpose(list(hour_columns(rows, shape, i < 3)))))
        white = fit.treat(raw[-1])
        leaks.append(np.linalg.lstsq(fit.X, white)[0])
        Z = white - fit.X @ leaks[-1]
        estimates.append(np.linalg.lstsq(Z, fit.e, rcond=1e-7)[0])
        e = fit.deleted - Z @ estimates[-1]
        M = rows.meat(Z, e, Z.shape[1])
        precisions.append(Z.T @ Z @ np.linalg.pinv(M, rcond=1e-12) @ Z.T @ Z)
        squares.append(e @ e)
    sigma = np.sqrt(min(squares) / (rows.counts - 1).sum())
    length = np.sqrt(np.mean(np.sum(fit.treat(raw[0]) ** 2, axis=0)))
    taus = np.r_[2.0 ** np.arange(-3, 7), 256, 1024, 4096]
    allowed = taus * sigma <= np.linalg.norm(fit.y)
    odds = np.tile(nearest(taus, halfcauchy.cdf)[allowed], 4)
    priors = [
        np.kron(np.diag(own), np.eye(raw[0].shape[1])) * (tau * sigma / length) ** 2
        for own in np.eye(4)
        for tau in taus[allowed]
    ]
    gamma = np.concatenate(estimates)
    logs, gains, variances = ridges(gamma, block_diag(*precisions), priors)
    weights = softmax(logs + np.log(odds))
    means = gains @ gamma
    spread = np.tensordot(weights, variances, 1) + np.cov(
        means.T, aweights=weights, ddof=0
    )
    B = np.hstack(leaks)
    return (
        np.hstack(raw) @ (weights @ means),
        np.tensordot(weights, gains, 1).trace(),
        B @ spread @ B.T,
    )


def regression(rows, groups):
    """Return the groups' estimates for each lag in them, and V."""
    lags = rows.centred(
        np.transpose([sum(rows.lag(rows.A, k) for k in one) for one in groups])
    )
    plain = Regression(rows, lags, rows.y, np.diag(np.sqrt(rows.w)))
    before = Regression(rows, lags, rows.y, rows.filter(plain.raw))
    for _ in range(5):
        whole = Regression(rows, lags, rows.y, before.W)
        hours, spent, leak = variation(whole, groups, before.theta)
        rest = Regression(rows, lags, rows.y - hours, before.W)
        if rest.e @ rest.e >= 0.9 * before.e @ before.e:
            break
        before = Regression(rows, lags, rows.y - hours, rows.filter(rest.raw))
    last = Regression(rows, lags, rows.y - hours, rows.filter(rest.raw))
    inverse = np.linalg.inv(last.X.T @ last.X)
    return last.theta, inverse @ rows.meat(last.X, last.deleted, spent) @ inverse + leak


def per_day(rows, groups):
    """Return what a coefficient of 1 in each group adds to a day."""
    t, s = np.arange(rows.m), rows.s[: rows.m]
    reached = lambda k: rows.across_days | ((t - k >= 0) & (t - k < rows.m))  # noqa: E731
    return np.array([sum(s @ reached(k) for k in group) for group in groups])


def families(R, lags, starts):
    lags = np.array(lags)

    def e(k):
        return 1.0 * (lags == k)

    def F(k, h):
        return fades(k, h, lags)

    def E(k, last):
        inside = (lags >= k) & (lags <= max(last, 1))
        return inside / inside.sum()

    def T(top):
        heights = np.maximum(top + 1 - np.abs(lags - top), 0) * (lags >= 0)
        return heights / heights.sum()

    late = [e(k) for k in starts if 1 <= k <= R]
    waits = [e(-1), (e(-1) + e(-2)) / 2, (e(-1) + e(1)) / 2, (e(-2) + 2 * e(1)) / 3]
    return {
        "At once": [[e(0)]],
        "Fades": [[F(k, R / x)] for k in (0, 1) for x in (8, 4, 2, 1)],
        "Builds up": [[v] for x in (4, 2) for v in (E(0, R / x), T(R / x))],
        "Late": [[v] for v in late],
        "Short tail": [[e(0), v] for v in (F(1, R / 8), F(1, R / 4), E(1, R / 2))],
        "Long tail": [[F(k, R / 8), v] for k in (0, 1) for v in (E(1, R), F(1, R / 2))],
        "Paid back": [[e(0) - c * F(1, R / x)] for c in (0.5, 1) for x in (4, 2)],
        "Early": [[e(0), e(-1)], *([e(0) - v, e(0) / 4] for v in waits)],
        "Anything": [
            [e(-2), e(-1), e(0), e(1)],
            [e(0), *late],
            [e(0), F(1, R / 8), F(1, R / 2)],
            [e(0), *(E(0, R * x / 4) for x in (1, 2, 3, 4))],
        ],
        "Outlasts": [[e(0), E(1, 2 * R)], [e(k) for k in starts if k >= 0]],
    }


def fixed_effects_by_lag(table, horizon, across_days):
    rows = Rows(table, horizon, across_days)
    groups = [[k] for k in range(horizon + 1)]
    return regression(rows, groups)[0] * per_day(rows, groups)


def open_total(table, R, across_days):
    """Return the estimate, the ends of its 95% credible interval, and the outliers."""
    rows = Rows(table, R, across_days)
    last = 4 * R if across_days else rows.m - 1
    ends = np.ceil(R * np.r_[np.arange(1, 9) / 8, 1.25, 1.75, 2.5, 4]).astype(int)
    ends = sorted({min(end, last) for end in [-2, -1, 0, 1, 2, *ends]})
    groups = [range(a + 1, b + 1) for a, b in zip([-3, *ends], ends, strict=False)]
    theta, V = regression(rows, groups)

    lags = range(-2, 8 * R)
    mean_of = np.array([np.isin(lags, group) / len(group) for group in groups])
    typical = mean_of @ fades(1, R / 4, lags)
    u = (typical @ np.linalg.solve(V, typical)) ** -0.5
    rough = fades(0, R / 2, lags) + 0.01 * (np.array(lags) < 0)
    misfit = 0.1**2 * mean_of * rough @ mean_of.T
    sizes = np.r_[2.0 ** np.arange(-2, 6), 128, 512]
    shares = nearest(sizes, lambda x: halfnorm.sf(1 / x))
    priors, odds = [], []
    for name, members in families(R, lags, [group[0] for group in groups]).items():
        for parts in members:
            v = mean_of @ np.transpose(parts)
            priors += [(4 * u * size) ** 2 * (v @ v.T + misfit) for size in sizes]
            odds += list(WEIGHTS[name] / len(members) * shares)

    logs, gains, variances = ridges(theta, np.linalg.inv(V), priors)
    weights = softmax(logs + np.log(odds))
    c = per_day(rows, groups)
    means, sds = gains @ theta @ c, np.sqrt(variances @ c @ c)
    ends = [
        brentq(lambda x, p=p: weights @ norm.cdf(x, means, sds) - p, -1e9, 1e9)
        for p in (0.025, 0.975)
    ]
    return weights @ means, *ends, rows.outliers
