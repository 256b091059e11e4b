"""Maps in which each node is a small group, such as one person's faces, and a cluster."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from smlsom_torch.auto import constants, levels
from smlsom_torch.auto.absorb import absorb, gather
from smlsom_torch.auto.history import record_groups
from smlsom_torch.auto.links import Graph, Links
from smlsom_torch.auto.measures import are_distinct, measure
from smlsom_torch.auto.metric import Space, graph_of
from smlsom_torch.auto.nodes import draft_of, with_pins_for_strays, with_threshold
from smlsom_torch.auto.shrink import tree_of
from smlsom_torch.core.groups import Moments
from smlsom_torch.prepare.preparation import Prepared
from smlsom_torch.run.run import Run
from smlsom_torch.run.settings import Settings
from smlsom_torch.som.draft import Draft


class _Top(NamedTuple):
    """A tree over M groups: their (M,) places in its line, its (M − 1, 2) joins, and its levels."""

    place: Tensor
    joins: Tensor
    n_clusters: int
    offered: tuple[int, ...]
    named: dict[str, int]


def within_distance(run: Run, prepared: Prepared) -> Draft:
    """Join rows by average linkage, up to the distance that the user states."""
    rows, projection, distance = prepared.rows, prepared.projection, run.settings.distance_threshold
    assert distance is not None
    # One minus the cosine of two unit rows is half their squared distance.
    squared = 2 * distance if run.settings.cosine else distance**2
    threshold = squared / float(projection.scale[0]) ** 2
    z = rows.ranks.concatenate(rows.dense())
    weights = rows.ranks.concatenate(torch.cat([w for _, w in rows]))
    nodes, node = gather(Moments.of_rows(z, weights), threshold, rows.ranks)
    space = Space(projection, torch.eye(z.shape[1], dtype=z.dtype, device=z.device))
    if rows.count < run.rows.count:
        return _absorbed(run, space, nodes, threshold)
    draft, place = draft_of_groups(run, space, nodes, threshold, rows.count)
    return with_pins_for_strays(draft, z, place[node])


def with_all_rows(run: Run, draft: Draft) -> Draft:
    """Extend the small clusters of a sample to all rows."""
    space, nodes, threshold = groups_of(draft)
    return _absorbed(run, space, nodes.pooled(draft.clusters(), draft.n_clusters), threshold)


def groups_of(draft: Draft) -> tuple[Space, Moments, float]:
    """Return the space of a map of groups, its nodes there, and their threshold."""
    groups, whitener = draft.groups, draft.family.get_buffer("whitener")
    assert groups is not None
    means = draft.family.get_buffer("mean") @ whitener.T
    nodes = Moments(groups.tallies.clamp(min=1e-6), means, groups.spreads)
    return Space(draft.projection, whitener), nodes, float(groups.threshold)


def passed_through(run: Run, space: Space, sums: Tensor, threshold: float) -> Tensor:
    """Absorb the run's rows into nodes with these sums."""
    keep_sparse = run.rows.source.sparse and space.projection.takes_sparse()
    rows = replace(run.rows, transform=space.whitened, keep_sparse=keep_sparse)
    return absorb(sums, rows, threshold, run.progress.passing(rows, "grouping"))


def draft_of_groups(
    run: Run, space: Space, nodes: Moments, threshold: float, n_rows: float, is_learnt: bool = False
) -> tuple[Draft, Tensor]:
    """Grow a tree over the groups, for the coarser levels. Return the map, and each one's node.

    Args:
        is_learnt: Whether the threshold is only a sample's estimate.
    """
    ranks, size = run.rows.ranks, len(nodes.count)
    if size == 1:
        place = torch.zeros(1, dtype=torch.int64, device=nodes.count.device)
        top = _Top(place, joins=place[:0].view(0, 2), n_clusters=1, offered=(1,), named={})
        links = Links.between(place[:0], place[:0])
    else:
        graph = graph_of(nodes.mean, ranks)
        top = ranks.from_first(lambda: _top_of(graph, run.settings, is_learnt), run.rows.device)
        links = graph.links().of(top.place)
    nodes = nodes.at(top.place.argsort())
    draft = draft_of(space, nodes, n_rows, links, top.joins)
    draft = replace(draft, n_clusters=top.n_clusters, levels=top.offered, named=top.named)
    draft = with_threshold(draft, space, nodes, threshold, n_rows)
    record_groups(run.progress, draft, space, nodes, n_rows)
    return draft, top.place


def _top_of(graph: Graph, settings: Settings, is_learnt: bool) -> _Top:
    """Grow the tree over linked groups, which are the clusters unless some have to join."""
    size = len(graph.points)
    tree, joins = tree_of(graph)
    measured = measure(graph, tree, joins)
    chosen = levels.choose(measured, settings.least, settings.most)["auto"]
    # A threshold from a sample can cut small groups in parts, which this tree shows.
    are_parts = (
        is_learnt
        and chosen * constants.CLOSE > size
        and are_distinct(measured, chosen, graph.dimension)
    )
    are_too_many = size > settings.most
    n_clusters = chosen if are_parts or are_too_many else size
    finest = size if are_too_many else n_clusters
    topics = levels.choose(measured)["topics"]
    return _Top(
        place=tree.position,
        joins=tree.top(size),
        n_clusters=n_clusters,
        offered=levels.worth_a_look(measured, [n_clusters, topics], size),
        named={"auto": finest, "identities": finest, "topics": topics},
    )


def _absorbed(run: Run, space: Space, seeds: Moments, threshold: float) -> Draft:
    # The seeds' own rows pass again, so all but a trace of them is taken out afterwards.
    rows = run.rows
    sums = seeds.sums() * (rows.total / rows.count)
    passed = passed_through(run, space, sums, threshold)
    has_rows = passed[:, 0] > pad(sums[:, 0], (0, len(passed) - len(sums)))
    passed[: len(sums)] -= sums * (1 - 1e-3)
    nodes, _ = gather(Moments.of_sums(passed[has_rows]), threshold, rows.ranks)
    is_learnt = run.settings.distance_threshold is None
    return draft_of_groups(run, space, nodes, threshold, rows.count, is_learnt)[0]
