"""Pictures of a fitted map. All but ``explore`` take axes, or make them, and return them."""

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError(
        'smlsom_torch.plot needs matplotlib. Run pip install ".[plot]" in a clone of the '
        "project, which is not on PyPI."
    ) from error

from smlsom_torch.plot._charts import count_profiles, mdl_path
from smlsom_torch.plot._dendrogram import cluster_tree
from smlsom_torch.plot._explore import explore
from smlsom_torch.plot._maps import node_map, shrinking
from smlsom_torch.plot._overview import overview

__all__ = [
    "cluster_tree",
    "count_profiles",
    "explore",
    "mdl_path",
    "node_map",
    "overview",
    "shrinking",
]
