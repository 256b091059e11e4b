"""Clustering for PyTorch that finds the number of clusters itself.

The public interface is this module's ``__all__``, and those of ``smlsom_torch.callbacks``
and ``smlsom_torch.plot``. Everything else is private, and may change.
"""

from smlsom_torch.estimator import MLSOM, SMLSOMTorch
from smlsom_torch.families import Family
from smlsom_torch.model import ClusterMap

__all__ = ["MLSOM", "ClusterMap", "Family", "SMLSOMTorch"]
