"""Clustering for PyTorch that finds the number of clusters itself.

Start with :class:`SMLSOMTorch`: ``SMLSOMTorch().fit_predict(embeddings)`` labels every row.

The public interface is this module's ``__all__``, and those of ``smlsom_torch.callbacks``
and ``smlsom_torch.plot``. Everything else is private, and may change.
"""

from importlib import metadata as _metadata

from smlsom_torch.estimator import MLSOM, SMLSOMTorch
from smlsom_torch.families import Family
from smlsom_torch.model import ClusterMap

__all__ = ["MLSOM", "ClusterMap", "Family", "SMLSOMTorch"]

try:
    __version__ = _metadata.version("smlsom_torch")
except _metadata.PackageNotFoundError:  # A source tree that was never installed.
    __version__ = "0+unknown"
