"""Correlations for ordinal columns. Each takes a table with NaN for missing values, and a guess."""

import itertools

import numpy as np
from scipy import special

# Up to this many rows, one product over all pairs of rows beats sorting each pair of columns.
MAX_ROWS_BY_PRODUCT = 600
# A column with more values counts as continuous, as in qgraph's `cor_auto`.
MAX_LEVELS = 7
MAX_CORRELATION, MAX_STEPS, ACCURACY = 0.999, 100, 1e-9
# The normal distribution has no mass beyond this.
ENDLESS = 12.0
PAIRS_AT_ONCE = 5000


def kendall(values: np.ndarray, _: np.ndarray) -> np.ndarray:
    """sin(pi tau / 2) for tau-b (Liu, Han, Yuan, Lafferty and Wasserman 2012)."""
    count, n = values.shape
    if count <= MAX_ROWS_BY_PRODUCT:
        agreement, untied = np.zeros((n, n)), np.zeros((n, n))
        for row in range(1, count):
            differences = values[:row] - values[row]
            signs = np.nan_to_num(np.sign(differences))
            agreement += signs.T @ signs
            untied += abs(signs).T @ (~np.isnan(differences)).astype(float)
        tau = agreement / np.sqrt(untied * untied.T)
    else:
        from scipy.stats import kendalltau  # slow to import

        tau, present = np.eye(n), ~np.isnan(values)
        for i, j in itertools.combinations(range(n), 2):
            both = (
                values[present[:, i] & present[:, j]][:, [i, j]]
                if not present.all()
                else values[:, [i, j]]
            )
            tau[i, j] = tau[j, i] = kendalltau(*both.T).statistic
    return np.sin(np.pi / 2 * tau)


def polychoric(values: np.ndarray, guess: np.ndarray) -> np.ndarray:
    """By two steps: thresholds from the margins, then the likeliest correlation (Olsson 1979).

    An ordinal and a continuous column get the polyserial correlation, and two continuous Pearson's.
    """
    n, present = values.shape[1], ~np.isnan(values)
    codes, cuts = np.full(values.shape, -1), np.full((n, MAX_LEVELS + 1), ENDLESS)
    levels = np.zeros(n, int)
    for k in range(n):
        _, code, counts = np.unique(
            values[present[:, k], k], return_inverse=True, return_counts=True
        )
        if len(counts) <= MAX_LEVELS:
            codes[present[:, k], k], levels[k] = code, len(counts)
            cuts[k, : len(counts)] = -ENDLESS, *special.ndtri(np.cumsum(counts)[:-1] / counts.sum())
    R, (i, j) = np.eye(n), np.triu_indices(n, 1)
    ordinal = (levels[i] > 0) & (levels[j] > 0)
    for a, b in zip(i[~ordinal], j[~ordinal], strict=True):
        both = present[:, a] & present[:, b]
        if levels[a] or levels[b]:
            own, other = (a, b) if levels[a] else (b, a)
            z = (values[both, other] - np.nanmean(values[:, other])) / np.nanstd(values[:, other])
            R[a, b] = _polyserial(z, cuts[own, codes[both, own]], cuts[own, codes[both, own] + 1])
        else:
            R[a, b] = np.corrcoef(values[both, a], values[both, b])[0, 1]

    i, j, most = i[ordinal], j[ordinal], max(levels.max(), 2)
    marks = (codes[:, :, None] == np.arange(most)).reshape(len(codes), -1).astype(float)
    tables = (marks.T @ marks).reshape(n, most, n, most)
    for part in (slice(k, k + PAIRS_AT_ONCE) for k in range(0, len(i), PAIRS_AT_ONCE)):
        a, b = i[part], j[part]
        counts = _filled(tables[a, :, b, :], (levels[a] == 2) & (levels[b] == 2))
        R[a, b] = _likeliest(counts, cuts[a, : most + 1], cuts[b, : most + 1], guess[a, b])
    return R + np.triu(R, 1).T


def _polyserial(z: np.ndarray, low: np.ndarray, high: np.ndarray) -> float:
    from scipy.optimize import minimize_scalar  # slow to import

    def loss(r: float) -> float:
        below, above = (special.ndtr((cut - r * z) / np.sqrt(1 - r * r)) for cut in (low, high))
        return -np.log(np.maximum(above - below, 1e-300)).sum()

    bounds = -MAX_CORRELATION, MAX_CORRELATION
    return minimize_scalar(loss, bounds=bounds, method="bounded", options={"xatol": ACCURACY}).x


def _filled(counts: np.ndarray, binary: np.ndarray) -> np.ndarray:
    """One empty cell of a 2 x 2 table would give a correlation of one, so it gets half a count.

    The margins stay, as in lavaan.
    """
    empty, pattern = counts[:, :2, :2] == 0, np.array([[0.5, -0.5], [-0.5, 0.5]])
    sign = np.sum(2 * empty * pattern, axis=(1, 2)) * (binary & (empty.sum(axis=(1, 2)) == 1))
    counts[:, :2, :2] += sign[:, None, None] * pattern
    return counts


def _normal(h: np.ndarray, k: np.ndarray, r: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The bivariate distribution function, by Owen's T (1956); and the density, its slope in r."""
    h, k, root = np.where(h == 0, 1e-14, h), np.where(k == 0, 1e-14, k), np.sqrt(1 - r * r)
    below = (special.ndtr(h) + special.ndtr(k) - (h * k < 0)) / 2
    below = below - special.owens_t(h, (k / h - r) / root) - special.owens_t(k, (h / k - r) / root)
    return below, np.exp(-(h * h - 2 * r * h * k + k * k) / (2 * root**2)) / (2 * np.pi * root)


def _likeliest(counts: np.ndarray, h: np.ndarray, k: np.ndarray, guess: np.ndarray) -> np.ndarray:
    """For each table, by Fisher scoring within a bracket that bisection falls back on."""
    r = np.clip(guess, -0.9, 0.9)
    low, high, open_ = (
        np.full(len(r), -MAX_CORRELATION),
        np.full(len(r), MAX_CORRELATION),
        np.arange(len(r)),
    )
    for step in range(MAX_STEPS):
        now, table = r[open_], counts[open_]
        corners = _normal(h[open_, :, None], k[open_, None, :], now[:, None, None])
        share, slope = (np.diff(np.diff(part, axis=1), axis=2) for part in corners)
        # A seen cell whose share drowns in rounding says that r has gone too far.
        lost = ((share < 1e-13) & (table > 0)).any(axis=(1, 2))
        ratio = np.where(share < 1e-13, 0, slope / np.maximum(share, 1e-13))
        score = np.where(lost, -np.sign(now), np.sum(table * ratio, axis=(1, 2)))
        information = table.sum(axis=(1, 2)) * np.sum(ratio * slope, axis=(1, 2))
        low[open_], high[open_] = (
            np.where(score >= 0, now, low[open_]),
            np.where(score < 0, now, high[open_]),
        )
        new = now + score / np.maximum(information, 1e-300)
        trusted = ~lost & (new >= low[open_]) & (new <= high[open_]) & (step < MAX_STEPS // 4)
        r[open_] = np.where(trusted, new, (low[open_] + high[open_]) / 2)
        if not len(open_ := open_[abs(r[open_] - now) > ACCURACY]):
            break
    return r


METHODS = {"kendall": kendall, "polychoric": polychoric}
