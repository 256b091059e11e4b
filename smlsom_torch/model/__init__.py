"""The fitted map, as torch modules. Private, but for ``smlsom_torch.ClusterMap``."""

import sys

from smlsom_torch.model import projection
from smlsom_torch.model.map import ClusterMap

__all__ = ["ClusterMap"]

# Pickled maps of formats 1 and 2 look for their classes in this package, and under this name.
sys.modules["smlsom_torch.projection"] = projection
