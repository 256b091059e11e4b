"""Clustering inside a training loop, with cluster ids that last from epoch to epoch.

The callbacks for Lightning and for the Hugging Face ``Trainer`` need those libraries, so they
are imported from ``smlsom_torch.callbacks.lightning`` and ``smlsom_torch.callbacks.transformers``.
"""

from smlsom_torch.callbacks._callback import ClusterCallback
from smlsom_torch.callbacks._record import Clustering

__all__ = ["ClusterCallback", "Clustering"]
