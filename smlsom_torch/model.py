"""The fitted map as a torch module."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from smlsom_torch._buffers import BufferModule
from smlsom_torch._numerics import exact_products, no_autocast
from smlsom_torch.families import BUILT_IN, Family, TiedGaussian, name_of
from smlsom_torch.projection import Projection

__all__ = ["ClusterMap"]

#: Log-likelihoods stop here, so that a row far from every node still has posteriors.
_LEAST = -1e30


class ClusterMap(BufferModule):
    """A fitted map. Calling it turns (..., D) rows into (..., K) log posteriors of clusters.

    It holds buffers only, and is differentiable in its input. ``ClusterMap()`` is an empty
    map, for ``load_state_dict`` to fill with one of any size.

    Args:
        family: Needed only to load the state of a map of your own :class:`Family`.
    """

    #: (M,) log mixing weights.
    log_weights: Tensor
    #: (M, K), one-hot: the cluster of each node.
    membership: Tensor
    #: (M, M) adjacency of the nodes.
    links: Tensor
    #: (M − 1, 2) order of joining; see `smlsom_torch.tree`.
    tree: Tensor
    #: (A, D) standardised rows that recur in a block. The last A nodes stand for them.
    atoms: Tensor
    #: The family's name in bytes, because checkpoint formats hold nothing but tensors.
    family_name: Tensor

    def __init__(self, family: Family | None = None) -> None:
        super().__init__()
        self.projection = Projection()
        self.family = TiedGaussian() if family is None else family.with_parameters({})
        for name in ("log_weights", "links", "tree", "atoms"):
            self.register_buffer(name, torch.empty(0))
        self.register_buffer("membership", torch.empty(0, 0))
        name_bytes = list(name_of(self.family).encode())
        self.register_buffer("family_name", torch.tensor(name_bytes, dtype=torch.uint8))

    @property
    def n_nodes(self) -> int:
        return self.membership.shape[0]

    @property
    def n_clusters(self) -> int:
        return self.membership.shape[1]

    def forward(self, x: Tensor) -> Tensor:
        """Return log P(cluster | x)."""
        with no_autocast(x.device), exact_products(x.device):
            joint = self._joint(*self._embed(x))
            # Each cluster is summed below its own peak, so a far one keeps its gradient.
            cluster = self.membership.argmax(1).expand_as(joint)
            empty = joint.new_zeros(joint.shape[0], self.n_clusters)
            peak = empty.scatter_reduce(1, cluster, joint.detach(), "amax", include_self=False)
            mass = empty.scatter_add(1, cluster, (joint - peak.gather(1, cluster)).exp())
            return (peak + mass.log()).log_softmax(1).view(*x.shape[:-1], self.n_clusters)

    def log_density(self, x: Tensor) -> Tensor:
        """Return log p(x) under the mixture of all nodes, as (...,)."""
        with no_autocast(x.device), exact_products(x.device):
            scaled, z = self._embed(x)
            density = self._joint(scaled, z).logsumexp(1) + self._log_base(scaled, z)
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
        scaled = self.projection.standardise(x.reshape(-1, x.shape[-1]).to(self.log_weights.dtype))
        return scaled, self.projection.reduce(scaled)

    def _joint(self, scaled: Tensor, z: Tensor) -> Tensor:
        """Return the (N, M) log joint of rows and nodes, less :meth:`_log_base`."""
        joint = (self.family.score(z) + self.log_weights).nan_to_num(_LEAST, _LEAST, _LEAST)
        if not self.atoms.numel():
            return joint
        spread, sharp = joint.split([self.n_nodes - len(self.atoms), len(self.atoms)], 1)
        # An atom has infinite density on its own row and none elsewhere; ±50 nats stand in.
        hit = matches(scaled, self.atoms)
        best = joint.detach().amax(1, keepdim=True)
        return torch.cat(
            [
                spread,
                torch.where(
                    hit, best + 50, torch.minimum(sharp, spread.amax(1, keepdim=True)) - 50
                ),
            ],
            1,
        )

    def _log_base(self, scaled: Tensor, z: Tensor) -> Tensor:
        return self.family.log_base(z) + self.projection.log_density(scaled, z)

    def _decide(self, joint: Tensor) -> tuple[Tensor, Tensor]:
        """Return each row's most probable cluster, and its best node within that cluster."""
        if self.n_nodes == self.n_clusters:
            node = joint.max(1).indices
            return node, node
        # The clamp keeps denormal numbers, which are slow on a CPU, out of the product.
        mass = (joint - joint.amax(1, keepdim=True)).clamp_(min=-60).exp_()
        cluster = (mass @ self.membership).max(1).indices
        return cluster, mass.mul_(self.membership.T.contiguous()[cluster]).max(1).indices

    def _row_width(self) -> int:
        return max(
            self.family.count_temporaries(), self.projection.center.numel(), self.atoms.numel()
        )

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        stored = state.get(prefix + "family_name")
        name = name_of(self.family) if stored is None else bytes(stored.tolist()).decode()
        if name != name_of(self.family):
            if name not in BUILT_IN:
                kind = name.removeprefix("custom:")
                raise ValueError(
                    f"This map's nodes are of your own family {kind}. Supply it, as in "
                    f"SMLSOMTorch.load(path, family={kind}()) or ClusterMap({kind}())."
                )
            self.family = BUILT_IN[name]().to(self._anchor.device)
        super()._load_from_state_dict(state, prefix, *args)


def matches(scaled: Tensor, atoms: Tensor) -> Tensor:
    """Tell, as (N, A), which standardised rows equal which atoms up to rounding."""
    return ((scaled[:, None] - atoms).abs() <= 1e-5 * (1 + atoms.abs())).all(2)
