"""The paper's equations, one row and one node at a time, on SciPy's distributions."""

import numpy as np
from scipy import optimize, stats


def fit_nodes(kind, groups):
    """Estimate a node from each group of rows by the method of moments."""
    if kind == "tied":
        residuals = np.concatenate([rows - rows.mean(0) for rows in groups])
        return [(rows.mean(0), residuals.T @ residuals / len(residuals)) for rows in groups]
    return [fit_node(kind, rows) for rows in groups]


def fit_node(kind, rows):
    mean, variance = rows.mean(0), rows.var(0)
    identity = np.eye(len(mean))
    if kind == "multinomial":
        return np.mean([row / row.sum() for row in rows if row.sum()], 0)
    if kind in ("poisson", "bernoulli"):
        return mean
    if kind == "negative_binomial":
        return mean, variance
    if kind == "zero_inflated_poisson":
        return [fit_inflated(column) for column in rows.T]
    return mean, {
        "full": np.cov(rows.T, bias=True),
        "diag": identity * variance,
        "spherical": identity * variance.mean(),
        "identity": identity,
    }[kind]


def fit_inflated(column):
    mean, positive = column.mean(), (column > 0).mean()
    if 1 - positive <= np.exp(-mean):
        return mean, 1.0
    rate = optimize.brentq(lambda r: mean / r * (1 - np.exp(-r)) - positive, mean, 1e4, xtol=1e-14)
    return rate, mean / rate


def log_likelihood(kind, node, x):
    """Return log f(x | θ) for (N, D) rows."""
    if kind == "multinomial":
        return np.array([stats.multinomial.logpmf(r, r.sum(), node) if r.any() else 0 for r in x])
    if kind == "poisson":
        return stats.poisson.logpmf(x, node).sum(1)
    if kind == "bernoulli":
        return stats.bernoulli.logpmf(x, node).sum(1)
    if kind == "negative_binomial":
        return sum(
            stats.nbinom.logpmf(c, m**2 / (v - m), m / v) if v > m else stats.poisson.logpmf(c, m)
            for c, m, v in zip(x.T, *node, strict=True)
        )
    if kind == "zero_inflated_poisson":
        return sum(
            np.log(kept * stats.poisson.pmf(c, rate) + (1 - kept) * (c == 0))
            for c, (rate, kept) in zip(x.T, node, strict=True)
        )
    return np.atleast_1d(stats.multivariate_normal.logpdf(x, *node))


def table(kind, nodes, x):
    return np.stack([log_likelihood(kind, node, x) for node in nodes], 1)


def degrees_of_freedom(kind, m, d):
    triangle = d * (d + 1) // 2
    each = {"full": d + triangle, "spherical": d + 1, "multinomial": d - 1}
    each |= dict.fromkeys(["diag", "negative_binomial", "zero_inflated_poisson"], 2 * d)
    return m * each.get(kind, d) + (triangle if kind == "tied" else 0)


def mdl(kind, x, labels):
    groups = [x[labels == m] for m in np.unique(labels)]
    nodes = fit_nodes(kind, groups)
    code = -sum(log_likelihood(kind, *pair).sum() for pair in zip(nodes, groups, strict=True))
    df = degrees_of_freedom(kind, len(groups), x.shape[1])
    return code + df / 2 * np.log(len(x)) + len(x) * np.log(len(groups))


def scores(kind, x, labels):
    return table(kind, fit_nodes(kind, [x[labels == m] for m in np.unique(labels)]), x)


def weakness(kind, x, labels, a, b):
    ratio = scores(kind, x, labels) @ (np.eye(labels.max() + 1)[a] - np.eye(labels.max() + 1)[b])
    return ratio[labels == a].mean() / 2 - ratio[labels == b].mean() / 2


def mdl_without(kind, x, labels, node):
    others = scores(kind, x, labels)
    others[:, node] = -np.inf
    return mdl(kind, x, np.where(labels == node, others.argmax(1), labels))


def sweep(kind, nodes, hops, draws, radius, rates=(0.05, 0.01)):
    """Run MLSOM for ``"full"`` or ``"multinomial"`` nodes."""
    nodes = list(nodes)
    for t, x in enumerate(draws):
        alpha, reach = schedule(t / len(draws), radius, rates)
        winner = table(kind, nodes, x[None]).argmax()
        for m in np.flatnonzero(hops[winner] <= reach):
            if kind == "full":
                mean, covariance = nodes[m]
                spread = (1 - alpha) * np.outer(x - mean, x - mean)
                nodes[m] = mean + alpha * (x - mean), covariance + alpha * (spread - covariance)
            elif x.sum():
                nodes[m] = nodes[m] + alpha * (x / x.sum() - nodes[m])
    return nodes


def kohonen(means, hops, draws, radius, rates=(0.05, 0.01)):
    means = means.copy()
    for t, x in enumerate(draws):
        alpha, reach = schedule(t / len(draws), radius, rates)
        near = hops[np.linalg.norm(means - x, axis=1).argmin()] <= reach
        means[near] += alpha * (x - means[near])
    return means


def schedule(time, radius, rates):
    reach = radius - 2 * radius * time
    return rates[0] + (rates[1] - rates[0]) * time, reach if reach >= 1 else 0.5
