"""Arguments of the pictures as people hold them."""

import inspect

import pytest
import torch
from matplotlib.figure import Figure

from smlsom_torch import SMLSOMTorch, plot

X = torch.poisson(2 + 30 * torch.eye(3, 8).repeat(20, 1), torch.Generator().manual_seed(0))


@pytest.fixture(scope="module")
def fitted():
    return SMLSOMTorch(family="poisson", random_state=0).fit(X)


@pytest.mark.parametrize("name", plot.__all__)
def test_what_is_no_estimator_is_named(name, fitted):
    draw = getattr(plot, name)
    rows = [X] * ("X" in inspect.signature(draw).parameters)
    with pytest.raises(TypeError, match="fitted SMLSOMTorch or MLSOM, not ClusterMap"):
        draw(fitted.model_, *rows)


@pytest.mark.parametrize("clusters", [1, [1.0], {1}, torch.tensor(1), torch.tensor([1])], ids=repr)
def test_one_profile_is_chosen_in_any_form(clusters, fitted):
    (ax,) = plot.count_profiles(fitted, clusters=clusters, axes=Figure().subplots())
    assert ax.get_title("left") == "1: 20 rows"


def test_a_plane_in_bfloat16(fitted):
    ax = plot.node_map(fitted, X, plane=X[:, :2].bfloat16(), ax=Figure().subplots())
    assert ax.collections[0].get_offsets().tolist() == X[:, :2].tolist()
