"""A fit while it is being corrected, and the attributes that it ends with."""

from __future__ import annotations

import copy
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from smlsom_torch.core.numerics import group_sum
from smlsom_torch.estimator import results
from smlsom_torch.estimator.identity import Fitted, carried_ids
from smlsom_torch.estimator.results import Evidence, deliver, home_of, on_host
from smlsom_torch.fit.building import build
from smlsom_torch.model import ClusterMap
from smlsom_torch.som.draft import Draft


class Change(NamedTuple):
    """A corrected map, its evidence, and the training rows' (N,) nodes and whether they are noise.

    Attributes:
        like: (M,) for each node, the old one whose place in the index and whose fence it takes.
    """

    draft: Draft
    evidence: Evidence
    node: Tensor
    noise: Tensor
    like: Tensor

    @classmethod
    def of(cls, fitted: Fitted) -> Change:
        device, draft = fitted["model_"].tree.device, results.draft_of(fitted)
        node, labels = (on_host(fitted[name]).to(device) for name in ("node_labels_", "labels_"))
        like = torch.arange(len(draft), device=device)
        return cls(draft, fitted["_evidence"], node, labels < 0, like)


def attributes_after(fitted: Fitted, change: Change) -> dict[str, Any]:
    """Return the attributes of a fit once a change is made."""
    old, (draft, evidence, node, noise, like) = fitted["model_"], change
    index, n_new = old.index, len(draft) - old.n_nodes
    if index is not None:  # A node with a new one beside it no longer settles any row alone.
        clearance = index.clearance.index_fill(0, like[old.n_nodes :], -1)
        index = index.replace(clearance=pad(clearance, (0, n_new), value=-1))
    model = build(draft, index)
    model.confidence, model.fence = old._confidence_for_any_cut(), copy.deepcopy(old.fence)
    assert model.fence is not None
    if model.confidence.fitted_clusters is not None:
        model.confidence.fitted_clusters = model.confidence.fitted_clusters[like]
    if model.fence.noise is not None:
        model.fence.noise = model.fence.noise[like]
        if model.pins is not None:  # A row that the user has moved is never noise.
            new_pins = model.pins.nodes[model.pins.nodes >= old.n_nodes]
            model.fence.noise.index_fill_(0, new_pins, torch.inf)
    home = home_of(fitted["labels_"])
    attributes = results.at_level(
        model, evidence, node, noise, _confidence(fitted, model, change), home
    )
    attributes.update(
        node_labels_=deliver(node, home),
        n_nodes_=model.n_nodes,
        _evidence=evidence,
        _is_corrected=True,
        **results.limits_of(draft),
    )
    return {**attributes, **carried_ids(fitted, attributes, like)}


def _confidence(fitted: Fitted, model: ClusterMap, change: Change) -> Tensor:
    """Estimate the (N,) probabilities anew in the clusters whose size has changed."""
    old, label = fitted["model_"], model.clusters[change.node]
    before = old.clusters[on_host(fitted["node_labels_"]).to(label.device)]
    ones = torch.ones_like(label)
    then = group_sum(ones, before, old.n_clusters)[before]
    rows = (then != group_sum(ones, label, model.n_clusters)[label]).nonzero()[:, 0]
    evidence = change.evidence
    evidence = evidence._replace(rivals=evidence.rivals[rows], odds=evidence.odds[rows])
    sure = on_host(fitted["probabilities_"]).to(label.device)
    return sure.index_put((rows,), evidence.shares(model.clusters, label[rows]).to(sure.dtype))
