"""A table of the clusters."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from smlsom_torch.core.chunks import squared_lengths
from smlsom_torch.core.numerics import group_sum
from smlsom_torch.estimator.results import Evidence, whole_if_possible
from smlsom_torch.model import ClusterMap
from smlsom_torch.neighbours.index import nearest

#: A longer table prints only this many lines from each end.
_END_LINES = 10
_FORMATS = {"size": "{:.10g}", "share": "{:.1%}", "spread": "{:.3g}", "overlap": "{:.1%}"}


class Summary(dict[str, np.ndarray]):
    """What ``summary()`` returns: a table with a line for each cluster, largest first.

    It is a dictionary of NumPy columns, which prints as a table and which ``pandas.DataFrame``
    takes. ``cluster`` is the label, ``size`` its weight, and ``share`` its part of all that is not
    noise. ``spread`` is the root mean square distance of a row from the centre. ``nearest`` is the
    cluster with the closest centre, and ``overlap`` the mean probability that rows belong there.

    Example:
        >>> from smlsom_torch import SMLSOMTorch
        >>> x = torch.randn(100, 8) + 20 * torch.eye(2, 8).repeat(50, 1)
        >>> table = SMLSOMTorch(n_clusters=2).fit(x).summary()
        >>> list(table)
        ['cluster', 'size', 'share', 'spread', 'nearest', 'overlap']
        >>> table["share"].tolist()
        [0.5, 0.5]
    """

    #: The counts of clusters that are worth a look, and the one for each granularity.
    levels: Sequence[int] = ()
    named: Mapping[str, int] = {}

    def __repr__(self) -> str:
        lines = self._cells()
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        text = ("  ".join(map(str.rjust, line, widths)) for line in lines)
        return "\n".join([*text, self._caption()])

    def _repr_html_(self) -> str:
        header, *lines = self._cells()
        head = "".join(f"<th>{cell}</th>" for cell in header)
        body = "".join(f"<tr>{''.join(f'<td>{c}</td>' for c in line)}</tr>" for line in lines)
        return f"<table><caption>{self._caption()}</caption><tr>{head}</tr>{body}</table>"

    def _caption(self) -> str:
        count = len(self["cluster"])
        offers = [f"recut({level})" for level in self.levels if level != count]
        offers += [
            f'recut(granularity="{name}") for {level:,}'
            for name, level in self.named.items()
            if level != count
        ]
        caption = f"{count:,} cluster{'s' * (count != 1)}"
        return f"{caption}. Also on offer: {', '.join(offers)}" if offers else caption

    def _cells(self) -> list[list[str]]:
        def line(i: int) -> list[str]:
            return [_FORMATS.get(name, "{}").format(column[i]) for name, column in self.items()]

        count = len(self["cluster"])
        if count <= 3 * _END_LINES:
            return [list(self), *map(line, range(count))]
        head, tail = map(line, range(_END_LINES)), map(line, range(-_END_LINES, 0))
        return [list(self), *head, ["…"] * len(self), *tail]


def summarise(model: ClusterMap, evidence: Evidence, labels: Tensor) -> Summary:
    """Describe each cluster, given the rows' (N,) labels on the model's device."""
    size, clusters = model.n_clusters, model.clusters
    weights = evidence.cluster_sizes(model)
    sums = group_sum(evidence.sums, clusters, size)
    divisor = weights.clamp(min=1e-30).to(sums.dtype)
    variance = (
        group_sum(evidence.squares, clusters, size) / divisor - squared_lengths(sums) / divisor**2
    )
    scale = model.projection.scale
    unit = scale.sort().values[len(scale) // 2] if scale.numel() else 1.0

    neighbour, overlap = torch.full_like(weights, -1, dtype=torch.int64), torch.zeros_like(weights)
    if size > 1:
        means = model.projection.reduce(sums)
        means = (means.to_dense() if means.is_sparse else means) / divisor[:, None]
        neighbour = nearest(means - means.mean(0), 1)[0][:, 0]
        own, counted = labels.clamp(min=0), evidence.weighed((labels >= 0).float())
        given = group_sum(evidence.shares(clusters, neighbour[own]) * counted, own, size)
        overlap = given / group_sum(counted, own, size).clamp(min=1e-30)

    columns = {
        "cluster": torch.arange(size),
        "size": whole_if_possible(weights),
        "share": weights / weights.sum().clamp(min=1e-30),
        "spread": variance.clamp(min=0).sqrt() * unit,
        "nearest": neighbour,
        "overlap": overlap,
    }
    order = weights.cpu().argsort(descending=True, stable=True)
    return Summary({name: column.cpu()[order].numpy() for name, column in columns.items()})
