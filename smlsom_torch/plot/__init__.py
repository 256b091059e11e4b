"""Pictures of a fitted map. Each function takes axes, or makes them, and returns them."""

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError(
        'smlsom_torch.plot needs matplotlib. Run pip install ".[plot]" in a clone of the '
        "project, which is not on PyPI."
    ) from error

from smlsom_torch.plot._charts import cluster_tree, count_profiles, mdl_path
from smlsom_torch.plot._maps import node_map, shrinking

__all__ = ["cluster_tree", "count_profiles", "mdl_path", "node_map", "shrinking"]
