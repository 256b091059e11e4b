"""The fitted map as a torch module."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from smlsom_torch.core.buffers import BufferModule
from smlsom_torch.core.numerics import exact_products, no_autocast
from smlsom_torch.families import BUILT_IN, Family, TiedGaussian, name_of
from smlsom_torch.model import legacy, parts
from smlsom_torch.model.projection import Projection
from smlsom_torch.model.tree import cut_tree

__all__ = ["ClusterMap"]

#: Log-likelihoods stop here, so that a row far from every node still has posteriors.
_LEAST = -1e30
#: The nats by which a row's cluster leads at least, so that it is the argmax despite rounding.
LEAD = 1e-3
_BUFFERS = ("log_weights", "clusters", "leaders", "edges", "tree", "levels")


class ClusterMap(BufferModule):
    """A fitted clustering as a torch module, which an estimator holds as ``model_``.

    It consists of M distributions, called nodes, each of which belongs to one of K clusters.
    Calling it turns (..., D) rows into the (..., K) log probabilities of their clusters. It holds
    buffers only, and is differentiable in its input. ``ClusterMap()`` is an empty map, for
    ``load_state_dict`` to fill with one of any size.

    Args:
        family: Needed only to load the state of a map of your own :class:`Family`.

    Example:
        >>> from smlsom_torch import ClusterMap, SMLSOMTorch
        >>> x = torch.randn(200, 8) + 20 * torch.eye(2, 8).repeat(100, 1)
        >>> layer = ClusterMap()
        >>> _ = layer.load_state_dict(SMLSOMTorch(n_clusters=2).fit(x).model_.state_dict())
        >>> layer(x).shape, layer.log_density(x).shape
        (torch.Size([200, 2]), torch.Size([200]))
    """

    #: (M,) log mixing weights.
    log_weights: Tensor
    #: (M,) the cluster of each node, and (K,) the first node of each cluster.
    clusters: Tensor
    leaders: Tensor
    #: (E, 2) the linked nodes.
    edges: Tensor
    #: (M − 1, 2) order of joining; see `smlsom_torch.model.tree`.
    tree: Tensor
    #: The family's name in bytes, because checkpoint formats hold nothing but tensors.
    family_name: Tensor

    #: The cluster counts worth a look.
    levels: Tensor

    confidence: parts.Confidence | None
    fence: parts.Fence | None
    index: parts.NodeIndex | None
    groups: parts.Groups | None
    pins: parts.Pins | None
    baseline: parts.Baseline | None

    def __init__(self, family: Family | None = None) -> None:
        super().__init__()
        self.projection = Projection()
        self.family = TiedGaussian() if family is None else family.with_parameters({})
        for name in _BUFFERS:
            self.register_buffer(name, torch.empty(0))
        for name in parts.PARTS:
            setattr(self, name, None)
        name_bytes = list(name_of(self.family).encode())
        self.register_buffer("family_name", torch.tensor(name_bytes, dtype=torch.uint8))

    @property
    def n_nodes(self) -> int:
        """The number of distributions in the map. A cluster has one or several.

        Example:
            >>> from smlsom_torch import SMLSOMTorch
            >>> layer = SMLSOMTorch(n_clusters=2).fit(x := torch.randn(50, 3)).model_
            >>> layer.n_nodes >= layer.n_clusters
            True
        """
        return self.clusters.shape[0]

    @property
    def n_clusters(self) -> int:
        """The number of clusters, which is the width of the output.

        Example:
            >>> from smlsom_torch import SMLSOMTorch
            >>> layer = SMLSOMTorch(n_clusters=2).fit(x := torch.randn(50, 3)).model_
            >>> layer.n_clusters
            2
        """
        return self.leaders.shape[0]

    @property
    def membership(self) -> Tensor:
        """A table of nodes by clusters, with a 1 at each node's cluster. It is built at each call.

        Example:
            >>> from smlsom_torch import SMLSOMTorch
            >>> layer = SMLSOMTorch(n_clusters=2).fit(x := torch.randn(50, 3)).model_
            >>> layer.membership.shape == (layer.n_nodes, 2)
            True
        """
        table = self.log_weights.new_zeros(self.n_nodes, self.n_clusters)
        return table.scatter_(1, self.clusters[:, None], 1)

    @property
    def links(self) -> Tensor:
        """A table of nodes by nodes, true where two are neighbours. It is built at each call.

        Example:
            >>> from smlsom_torch import SMLSOMTorch
            >>> layer = SMLSOMTorch(n_clusters=2).fit(x := torch.randn(50, 3)).model_
            >>> torch.equal(layer.links, layer.links.T)
            True
        """
        table = self.edges.new_zeros(self.n_nodes**2, dtype=torch.bool)
        table = table.index_fill(0, self.edges[:, 0] * self.n_nodes + self.edges[:, 1], True)
        return table.view(self.n_nodes, -1) | table.view(self.n_nodes, -1).T

    def forward(self, x: Tensor) -> Tensor:
        """Return the (..., K) log probabilities that (..., D) rows belong to each cluster.

        Example:
            >>> from smlsom_torch import SMLSOMTorch
            >>> layer = SMLSOMTorch(n_clusters=2).fit(x := torch.randn(50, 3)).model_
            >>> layer(x[:3]).exp().sum(1).round(decimals=3)
            tensor([1., 1., 1.])
        """
        with no_autocast(_device_of(x)), exact_products(x.device):
            posteriors = self._log_posteriors(self._joint(self._embed(x)[1]))
            return posteriors.view(*x.shape[:-1], self.n_clusters)

    def log_density(self, x: Tensor) -> Tensor:
        """Return the (...,) log densities of (..., D) rows under the mixture of all nodes.

        Example:
            >>> from smlsom_torch import SMLSOMTorch
            >>> layer = SMLSOMTorch(n_clusters=2).fit(x := torch.randn(50, 3)).model_
            >>> bool(layer.log_density(x[0]) > layer.log_density(x[0] + 20))
            True
        """
        with no_autocast(_device_of(x)), exact_products(x.device):
            scaled, z = self._embed(x)
            density = self._joint(z).logsumexp(1) + self._log_base(scaled, z)
            return density.view(x.shape[:-1])

    def extra_repr(self) -> str:
        return f"n_nodes={self.n_nodes}, n_clusters={self.n_clusters}"

    def _embed(self, x: Tensor) -> tuple[Tensor, Tensor]:
        if not self.n_nodes:
            raise RuntimeError("This ClusterMap is empty. Load the state_dict of a fitted one.")
        if self.projection.center.numel() not in (0, x.shape[-1]):
            raise ValueError(
                f"x has {x.shape[-1]} columns, but the map was fitted on "
                f"{self.projection.center.numel()}. Pass rows like those of the fit."
            )
        x = x if x.is_sparse else x.reshape(-1, x.shape[-1])
        scaled = self.projection.standardise(x.to(self.log_weights.dtype))
        return scaled, self.projection.reduce(scaled)

    def _log_posteriors(self, joint: Tensor) -> Tensor:
        confidence = self.confidence
        if confidence is None:
            return _pooled(joint, self.clusters, self.n_clusters).log_softmax(1)
        if confidence.mean_offsets is None or confidence.mean_temperature is None:
            logits = _pooled(joint / confidence.temperature, self.clusters, self.n_clusters)
        else:
            logits = self._mean_scores(joint, confidence.mean_offsets) / confidence.mean_temperature
        # Many further nodes can outweigh the best one, whose cluster is still the answer.
        winner = self.clusters[self._eligible(joint).argmax(1, keepdim=True)]
        return logits.scatter(1, winner, logits.amax(1, keepdim=True) + LEAD).log_softmax(1)

    def _node_shares(self) -> Tensor:
        """Return each node's (M,) share of its cluster."""
        weights = self.log_weights.exp()
        totals = weights.new_zeros(self.n_clusters).scatter_add(0, self.clusters, weights)
        return weights / totals.gather(0, self.clusters)

    def _mean_scores(self, joint: Tensor, offsets: Tensor) -> Tensor:
        """Turn (N, M) log joints of tied nodes into (N, K) scores of the clusters' means."""
        offsets = offsets.expand(joint.shape[0], -1)
        return offsets.scatter_add(1, self.clusters.expand_as(joint), joint * self._node_shares())

    def _eligible(self, joint: Tensor) -> Tensor:
        """Rule out the nodes that the fit would not have given a row, if the map was recut."""
        if self.confidence is None or (fitted := self.confidence.fitted_clusters) is None:
            return joint
        winner = _pooled(joint, fitted, self.n_nodes).argmax(1, keepdim=True)
        return joint.masked_fill(fitted != winner, -torch.inf)

    def _joint(self, z: Tensor) -> Tensor:
        """Return the (N, M) log joint of projected rows and nodes, less :meth:`_log_base`."""
        return self._weigh(self.family.score(z), z)

    def _weigh(self, scores: Tensor, z: Tensor) -> Tensor:
        joint = (scores + self.log_weights).nan_to_num_(_LEAST, _LEAST, _LEAST)
        return joint if self.pins is None else self.pins.weigh(joint, z)

    def _log_base(self, scaled: Tensor, z: Tensor) -> Tensor:
        return self.family.log_base(z) + self.projection.log_density(scaled, z)

    def _cut(self, n_clusters: int) -> None:
        """Set the nodes' clusters to a cut of the tree."""
        clusters = cut_tree(self.tree.cpu().numpy(), n_clusters)
        leaders = np.unique(clusters, return_index=True)[1]
        both = torch.from_numpy(np.concatenate([clusters, leaders])).to(self.log_weights.device)
        self.clusters, self.leaders = (part.clone() for part in both.tensor_split([len(clusters)]))

    def _recut(self, n_clusters: int) -> None:
        """Move a finished map to another level, so that every row keeps its node."""
        self.confidence, self.baseline = self._confidence_for_any_cut(), None
        self._cut(n_clusters)

    def _confidence_for_any_cut(self) -> parts.Confidence:
        """Return a part under which other clusters would move no row to another node."""
        if self.confidence is not None:
            return self.confidence.replace(mean_temperature=None, mean_offsets=None)
        fitted = self.clusters if self.n_nodes > self.n_clusters else None
        return parts.Confidence(temperature=self.log_weights.new_ones(()), fitted_clusters=fitted)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if legacy.is_old(self._buffers, ""):
            old, family, anchor = self.state_dict(), self.family, self._anchor
            ClusterMap.__init__(self, family)
            self.to(anchor.device).load_state_dict(old)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        if legacy.is_old(state, prefix):
            legacy.upgrade(state, prefix)
        for name, kind in parts.PARTS.items():
            is_stored = any(key.startswith(f"{prefix}{name}.") for key in state)
            setattr(self, name, kind().to(self._anchor.device) if is_stored else None)
        stored = state.get(prefix + "family_name")
        name = name_of(self.family) if stored is None else bytes(stored.tolist()).decode()
        if name != name_of(self.family):
            if name not in BUILT_IN:
                own = name.removeprefix("custom:")
                raise ValueError(
                    f"This map's nodes are of your own family {own}. Supply it, as in "
                    f"SMLSOMTorch.load(path, family={own}()) or ClusterMap({own}())."
                )
            self.family = BUILT_IN[name]().to(self._anchor.device)
        super()._load_from_state_dict(state, prefix, *args)


def _device_of(x: Tensor) -> torch.device:
    if not isinstance(x, Tensor):
        raise TypeError(
            f"A ClusterMap takes a tensor, not {type(x).__name__}. Convert it with "
            "torch.as_tensor, or call the estimator's predict_proba."
        )
    return x.device


def _pooled(joint: Tensor, clusters: Tensor, n_clusters: int) -> Tensor:
    """Turn (N, M) log joints of nodes into those of their clusters, up to a constant a row."""
    # Each cluster is summed below its own peak, so a far one keeps its gradient.
    cluster = clusters.expand_as(joint)
    empty = joint.new_full((joint.shape[0], n_clusters), -torch.inf)
    peak = empty.scatter_reduce(1, cluster, joint.detach(), "amax")
    mass = torch.zeros_like(peak).scatter_add(1, cluster, (joint - peak.gather(1, cluster)).exp())
    return peak - peak.amax(1, keepdim=True) + mass.log()
