"""Sweeps, which mend the early joins that a greedy tree would have to keep.

Each row holds a belief in each cluster, which starts as the tree's label. In a sweep it hears the
beliefs of the rows that it links to. If their mean is w for a cluster, its price is

    log(squared distance to the cluster's mean + spread) + (2 / d) · log(1 / w)

and the row's new belief is in proportion to exp(−d · price). All rows change at once. The clusters
share one spread, as the map's nodes do, or a tight one would take the border of a wide one.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, hardshrink, normalize

from smlsom_torch.auto import constants
from smlsom_torch.auto.bursts import Above
from smlsom_torch.auto.links import Graph
from smlsom_torch.core.groups import Moments
from smlsom_torch.core.numerics import CHUNK, group_sum, rows_within
from smlsom_torch.neighbours.products import keys_of, lift

#: Smaller odds are rounded, or their products would be subnormal numbers, which are slow.
_FAINT = 1e-6


def sweep(
    graph: Graph,
    node: Tensor,
    clusters: Tensor,
    is_fixed: Tensor | None = None,
    above: Above | None = None,
) -> Tensor:
    """Return the rows' (N,) new nodes, given their present ones and the nodes' (M,) clusters.

    A row that moves takes the nearest node of its new cluster. Near copies would hear only one
    another, so if the clusters lie ``above`` bursts, it is the bursts that move.
    """
    label, size = clusters[node], len(clusters)
    nodes = Moments.of_rows(graph.points).pooled(node, size)
    n_clusters = int(clusters.max()) + 1
    if above is None:
        swept = _swept(graph, label, nodes.pooled(clusters, n_clusters), is_fixed)
    else:
        of_bursts = label.new_zeros(len(above.graph.points)).scatter(0, above.burst, label)
        pooled = Moments.of_rows(above.graph.points).pooled(of_bursts, n_clusters)
        swept = _swept(above.graph, of_bursts, pooled, None)[above.burst]
    # A cluster that would lose all its rows keeps them, so that the level stays whole.
    is_emptied = group_sum(torch.ones_like(label), swept, size) == 0
    moving = ((swept != label) & ~is_emptied[label]).nonzero()[:, 0]
    keys, node = keys_of(nodes.mean), node.clone()
    for rows in moving.split(rows_within(CHUNK, size, node.device)):
        closeness = lift(graph.points[rows]) @ keys.T
        node[rows] = closeness.masked_fill_(clusters != swept[rows, None], -torch.inf).argmax(1)
    return node


def _swept(graph: Graph, label: Tensor, clusters: Moments, is_fixed: Tensor | None) -> Tensor:
    """Return new (N,) labels. Only the largest clusters take part, which bounds the tables."""
    largest = clusters.count.argsort(descending=True, stable=True)[: 2 * math.isqrt(len(label))]
    count, mean, spread = clusters.at(largest)
    is_member = label[:, None] == largest
    is_free = is_member.any(1) if is_fixed is None else is_member.any(1) & ~is_fixed

    distance = torch.cdist(graph.points, mean).square_().add_(spread @ count / count.sum() + 1e-30)
    fit = distance.log_().mul_(-graph.dimension / 2).softmax(1).clamp_(min=_FAINT)
    fit *= is_member | is_free[:, None]
    belief, weights = is_member.to(fit.dtype), normalize(graph.weights, p=1).flatten()
    found = graph.found.flatten()
    starts = torch.arange(0, len(found), graph.found.shape[1], device=found.device)
    for _ in range(constants.SWEEPS):
        heard = embedding_bag(found, belief, starts, mode="sum", per_sample_weights=weights)
        heard.add_(belief, alpha=1 / constants.NEIGHBOURS)  # Its own counts as one link.
        odds = heard.mul_(fit).square_()
        belief = hardshrink(odds.div_(odds.sum(1, keepdim=True) + 1e-30), _FAINT)
    return largest[belief.argmax(1)].where(is_free, label)
