"""The paper's equations, one row and one node at a time, on SciPy's distributions."""

from itertools import combinations

import numpy as np
from scipy import optimize, stats
from scipy.sparse.csgraph import shortest_path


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
        return np.where(x.any(1), stats.multinomial.logpmf(x, x.sum(1), node), 0)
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


def weakness(logs, labels, a, b):
    """Return the paper's D(a, b), given the (N, M) log-likelihoods."""
    ratio = logs[:, a] - logs[:, b]
    return ratio[labels == a].mean() / 2 - ratio[labels == b].mean() / 2


def height(logs, labels):
    """Return the paper's h."""
    return max(-logs[labels == m, m].mean() for m in np.unique(labels))


def cut(links, logs, labels, beta):
    limit = beta * max(height(logs, labels), 0)  # The floor is the authors' code's.
    return {(a, b) for a, b in links if not weakness(logs, labels, a, b) > limit}


def labels_without(logs, labels, node):
    others = np.where(np.arange(logs.shape[1]) == node, -np.inf, logs)
    return np.where(labels == node, others.argmax(1), labels)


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


def lattice(width, lines, shape):
    """Return the pairs of nodes that lie one unit apart in the plane."""
    shift, rise = (0.5, 0.75**0.5) if shape == "hex" else (0, 1)
    places = [complex(p + q % 2 * shift, q * rise) for q in range(lines) for p in range(width)]
    pairs = combinations(range(len(places)), 2)
    return {(a, b) for a, b in pairs if np.isclose(abs(places[a] - places[b]), 1)}


def hop_table(links, size):
    adjacent = np.zeros((size, size))
    for a, b in links:
        adjacent[a, b] = 1
    return shortest_path(adjacent, directed=False)


def pca_start(kind, x, width, lines):
    variances, axes = np.linalg.eigh(np.cov(x.T, bias=True))
    # The paper leaves an axis's sign open. Here its largest entry is positive.
    axes = axes * np.sign(axes[abs(axes).argmax(0), range(len(axes))]) * np.sqrt(variances)
    points = [
        x.mean(0) + a * axes[:, -1] + b * axes[:, -2]
        for b in np.linspace(-2, 2, lines)
        for a in np.linspace(-2, 2, width)
    ]
    if kind == "full":
        return [(point, np.eye(len(point))) for point in points]
    return [(point.clip(0) / point.clip(0).sum() + fit_node(kind, x)) / 2 for point in points]


def reassign(kind, nodes, x):
    labels = table(kind, nodes, x).argmax(1)
    groups = [x[labels == m] for m in range(len(nodes))]
    assert min(map(len, groups)) > (x.shape[1] if kind == "full" else 0), "too few to estimate"
    return fit_nodes(kind, groups), labels


def cycle(kind, x, nodes, links, draws, radius, beta):
    """Run lines 4 to 6 of Algorithm 1, and return the nodes, the links and the MDL."""
    nodes = sweep(kind, nodes, hop_table(links, len(nodes)), draws, radius)
    nodes, labels = reassign(kind, nodes, x)
    logs = table(kind, nodes, x)
    links, present = cut(links, logs, labels, beta), mdl(kind, x, labels)
    lengths = [mdl(kind, x, labels_without(logs, labels, m)) for m in range(len(nodes))]
    if len(nodes) == 1 or min(lengths) >= present:
        return nodes, links, present
    gone = int(np.argmin(lengths))
    # Two nodes that would take all of each other's rows tie, and then rounding decides.
    assert np.diff(sorted(lengths))[0] > 1e-6, "the paper does not say which node goes"
    labels = labels_without(logs, labels, gone)
    neighbours = sorted(a + b - gone for a, b in links if gone in (a, b))
    links = {link for link in links if gone not in link} | set(combinations(neighbours, 2))
    links = {(a - (a > gone), b - (b > gone)) for a, b in links}
    return fit_nodes(kind, [x[labels == m] for m in np.unique(labels)]), links, min(lengths)


def algorithm_1(kind, x, size, shape, beta, draws):
    """Return the last nodes and links, and each cycle's node count, link count and MDL.

    ``draws`` yields the row numbers of each sweep.
    """
    nodes, links, history = pca_start(kind, x, *size), lattice(*size, shape), []
    radius = np.quantile(hop_table(links, len(nodes)), 0.67)
    while True:
        before = len(nodes), links
        nodes, links, length = cycle(kind, x, nodes, links, x[next(draws)], radius, beta)
        history.append((len(nodes), len(links), length))
        if (len(nodes), links) == before:
            return nodes, links, history
