"""From a trainer's outcome to a ``ClusterMap``."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from smlsom_torch.families import Family
from smlsom_torch.model import ClusterMap
from smlsom_torch.prepare.preparation import Prepared
from smlsom_torch.som.lattice import Links, remove_nodes
from smlsom_torch.som.state import Outcome
from smlsom_torch.tree import cut_tree, prune_tree


@dataclass(frozen=True)
class Draft:
    """The parts of a model, while its nodes and level can still change."""

    family: Family
    log_weights: Tensor
    links: Links
    tree: np.ndarray
    n_clusters: int
    atoms: Tensor | None = None

    @classmethod
    def of(cls, outcome: Outcome) -> Draft:
        state = outcome.state
        return cls(state.family, outcome.log_weights, state.links, outcome.tree, outcome.n_clusters)

    def with_atoms(self, prepared: Prepared, stats: Tensor) -> Draft:
        """Append a node and a cluster for each block of identical rows."""
        if prepared.atoms is None or prepared.atom_weights is None:
            return self
        weights, size = prepared.atom_weights, len(self.links)
        points = prepared.projection.reduce(prepared.atoms).to(stats.dtype)
        blocks = self.family.moved_to(
            torch.cat([stats, self.family.start_statistics(points) * weights[:, None]])
        )
        own = self.family.get_node_parameters()
        joined = {
            name: torch.cat([own[name], value[size:]])
            for name, value in blocks.get_node_parameters().items()
        }
        shares = (weights / prepared.rows.total).log().to(self.log_weights.dtype)
        last_joins = np.array([(0, size + atom) for atom in range(len(points))])
        return Draft(
            self.family.with_parameters(joined),
            torch.cat([self.log_weights, shares]).log_softmax(0),
            np.pad(self.links, (0, len(points))),
            np.concatenate([self.tree, last_joins]),
            self.n_clusters + len(points),
            prepared.atoms,
        )

    def bounded(self, least: int, most: int) -> Draft:
        """Move the cut to the nearest level that the user allows and the nodes can give."""
        return replace(self, n_clusters=min(max(self.n_clusters, least), most, len(self.links)))

    def keeping(self, keep: np.ndarray) -> Draft:
        """Restrict the model to the nodes in an (M,) mask."""
        nodes = torch.as_tensor(np.flatnonzero(keep), device=self.log_weights.device)
        parameters = self.family.get_node_parameters()
        return Draft(
            self.family.with_parameters({name: value[nodes] for name, value in parameters.items()}),
            self.log_weights[nodes].log_softmax(0),
            remove_nodes(self.links, ~keep),
            prune_tree(self.tree, keep),
            len(np.unique(cut_tree(self.tree, self.n_clusters)[keep])),
            self.atoms,
        )

    def build(self, prepared: Prepared) -> ClusterMap:
        """Make the module, identical on every rank and free of what only training needs."""
        rows = prepared.rows
        model = ClusterMap(self.family.without_training_state())
        model.projection = prepared.projection
        membership = np.eye(self.n_clusters, dtype=np.float32)[cut_tree(self.tree, self.n_clusters)]
        model.membership = torch.from_numpy(membership).to(rows.dtype)
        model.links, model.tree = torch.from_numpy(self.links), torch.from_numpy(self.tree)
        model.log_weights = self.log_weights
        if self.atoms is not None:
            model.atoms = self.atoms
        for module in model.modules():
            for name, buffer in module._buffers.items():
                assert buffer is not None
                if not buffer.numel():  # Even an empty upload would make the host wait.
                    buffer = torch.empty_like(buffer, device=rows.device)
                own = rows.ranks.agree(buffer.to(rows.device))
                module._buffers[name] = own.clone(memory_format=torch.contiguous_format)
        return model
