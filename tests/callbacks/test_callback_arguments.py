"""Indices as people hold them, and mistakes that are named before an epoch is spent."""

import numpy as np
import pandas as pd
import pytest
import torch

from smlsom_torch import SMLSOMTorch
from smlsom_torch.callbacks import ClusterCallback

PLACES = np.arange(40)


@pytest.mark.parametrize(
    "indices", [pd.Series(PLACES[::-1], index=PLACES + 7), PLACES[::-1]], ids=["column", "reversed"]
)
def test_indices_are_read_by_position(indices, device):
    noise = torch.randn(40, 4, generator=torch.Generator().manual_seed(0))
    x = noise + 50 * (torch.arange(40) < 10)[:, None]
    callback = ClusterCallback(SMLSOMTorch(n_clusters=2, random_state=0))
    callback.collect(x.to(device), indices)
    labels = callback.end_epoch().labels
    assert (labels == labels[-1]).tolist() == [False] * 30 + [True] * 10
    assert torch.equal(callback.pseudo_labels(indices), labels.flip(0))


def test_a_bad_argument_is_refused_before_training():
    with pytest.raises(ValueError, match="metric must be one of"):
        ClusterCallback(SMLSOMTorch(metric="l1"))


def test_a_subclass_with_its_own_fit_judges_its_own_arguments():
    class Halving(SMLSOMTorch):
        def fit(self, X):
            self.n_clusters = len(X) // 2
            return super().fit(X)

    callback = ClusterCallback(Halving(n_clusters="half"))
    callback.collect(torch.tensor([[0.0], [0.1], [9.0], [9.1]]))
    assert callback.end_epoch().n_clusters == 2


@pytest.mark.parametrize("method", ["collect", "loss"])
def test_sparse_embeddings_are_refused(method):
    with pytest.raises(TypeError, match="to_dense"):
        getattr(ClusterCallback(), method)(torch.eye(4).to_sparse())


def test_a_path_is_not_a_state():
    with pytest.raises(TypeError, match=r"torch\.load"):
        ClusterCallback().load_state_dict("clusters.pt")
