"""Lattices, trees, grouped sums and neighbours, against SciPy and brute force."""

import numpy as np
import pytest
import torch
from samples import ari
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.sparse.csgraph import connected_components, shortest_path
from scipy.spatial.distance import pdist, squareform

from smlsom_torch.core import groups
from smlsom_torch.core.numerics import group_outer
from smlsom_torch.data.ranks import wire_device
from smlsom_torch.model.tree import average_linkage, components, cut_tree, prune_tree
from smlsom_torch.neighbours.copies import distinct_rows
from smlsom_torch.neighbours.index import Index, nearest
from smlsom_torch.neighbours.products import best_keys, keys_of, largest_along, largest_places, lift
from smlsom_torch.som.lattice import hop_distances, lattice_links, remove_nodes


@pytest.mark.parametrize(("lattice", "degree", "links"), [("hex", 6, 16), ("rect", 4, 12)])
def test_a_three_by_three_lattice(lattice, degree, links):
    adjacent = lattice_links(3, 9, lattice)
    assert (adjacent == adjacent.T).all()
    assert (adjacent[4].sum(), adjacent.sum()) == (degree, 2 * links)


def test_hop_distances_equal_scipys_also_between_components():
    links = np.triu(np.random.default_rng(0).random((30, 30)) < 0.06, 1)
    hops = hop_distances(links | links.T)
    assert np.isinf(hops).any()
    np.testing.assert_array_equal(hops, shortest_path(links, directed=False))


def test_deleting_nodes_links_their_neighbours():
    chain = lattice_links(5, 5, "rect")
    doomed = np.array([False, True, True, False, False])
    np.testing.assert_array_equal(remove_nodes(chain, doomed), lattice_links(3, 3, "rect"))


def test_the_tree_equals_scipys_average_linkage_also_when_pruned():
    distances = pdist(np.random.default_rng(0).random((25, 2)))
    tree = average_linkage(2 - squareform(distances), np.ones(25))[0]
    keep = np.arange(25) % 3 > 0
    for k in range(1, 26):
        theirs = fcluster(linkage(distances, "average"), k, "maxclust")
        assert ari(cut_tree(tree, k), theirs) == 1
        assert ari(cut_tree(prune_tree(tree, keep), len(set(theirs[keep]))), theirs[keep]) == 1


@pytest.mark.parametrize("n", [0, 3, 1000])
def test_grouped_outer_products(n, device):
    generator = torch.Generator().manual_seed(0)
    x, group = torch.randn(n, 4, generator=generator), torch.randint(6, (n,), generator=generator)
    weights = torch.rand(n, generator=generator)
    expected = torch.stack([(x.T * weights * (group == g)) @ x for g in range(7)])
    ours = group_outer(x.to(device), weights.to(device), group.to(device), 7).cpu()
    torch.testing.assert_close(ours, expected, atol=1e-3, rtol=1e-4)


@pytest.mark.parametrize("n", [3001, 9001])
def test_the_approximate_search_finds_most_true_neighbours(n, device):
    x = torch.randn(n, 8, generator=torch.Generator().manual_seed(0))
    found, squared = (part.cpu() for part in nearest(x.to(device), 10))
    torch.testing.assert_close(
        squared.sqrt(), (x[:, None] - x[found]).norm(dim=2), atol=1e-2, rtol=0
    )
    true = torch.cat([torch.cdist(q, x).topk(11, largest=False).indices for q in x.split(1000)])
    assert (found != torch.arange(n)[:, None]).all()
    assert (found[:, :, None] == true[:, None]).any(2).float().mean() > 0.93


@pytest.mark.parametrize("k", [1, 2, 8, 9, 31])
@pytest.mark.parametrize("width", [31, 1000, 4099])
def test_the_largest_of_each_line_equal_topk(width, k):
    values = torch.randn(50, width, generator=torch.Generator().manual_seed(0))
    before = values.clone()
    assert all(map(torch.equal, largest_along(values, k), before.topk(k, 1)))
    assert torch.equal(largest_places(values, k), before.topk(k, 1).indices.sort().values)
    assert torch.equal(values, before)


@pytest.mark.parametrize("odd", [0.0, -torch.inf, torch.inf, torch.nan])
def test_the_largest_are_found_among_ties_and_values_that_are_not_finite(odd):
    generator = torch.Generator().manual_seed(0)
    values = torch.randn(20, 1000, generator=generator).round()
    values[torch.rand(20, 1000, generator=generator) < torch.linspace(0, 1, 20)[:, None]] = odd
    best, places = largest_along(values, 25)
    torch.testing.assert_close(best, values.topk(25, 1).values, equal_nan=True)
    torch.testing.assert_close(best, values.gather(1, places), equal_nan=True)
    assert (places.sort().values.diff() > 0).all()


def test_an_index_answers_alike_by_cells_and_by_an_accelerators_tiles():
    x = torch.randn(3000, 8, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    index = Index.of(x, 300)
    asked = lift(x), keys_of(x), best_keys(lift(x), keys_of(index.cells))[1][:, 0], 5
    torch.testing.assert_close(index._by_cell(*asked), index._by_tile(*asked))


@pytest.mark.parametrize("n_pairs", [0, 1, 4, 11])
def test_distances_between_pairs_are_exact_far_from_the_origin(n_pairs, device, monkeypatch):
    monkeypatch.setattr(groups, "_DIFFERENCES", {"cpu": 12, "accelerator": 12})
    rng = np.random.default_rng(0)
    x, ends = 1e4 + rng.normal(size=(9, 3)).astype(np.float32), rng.integers(9, size=(2, n_pairs))
    found = groups.squared_distances(*(torch.as_tensor(each).to(device) for each in (x, ends)))
    np.testing.assert_allclose(found.cpu(), np.square(x[ends[0]] - x[ends[1]]).sum(1), rtol=1e-5)


def test_components_equal_scipys():
    links = np.random.default_rng(0).random((300, 300)) < 0.003
    assert ari(components(300, np.argwhere(links)), connected_components(links)[1]) == 1


def test_copies_collapse_as_numpy_finds_them():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 12))[rng.integers(200, size=900)]
    rounded = torch.from_numpy(x + 1e-7 * rng.normal(size=x.shape))
    kept, place = distinct_rows(rounded, torch.tensor(1e-9))
    assert len(kept) == len(np.unique(x, axis=0))
    np.testing.assert_array_equal(x[kept][place], x)


def test_collectives_go_where_the_backend_needs_them():
    assert wire_device("cpu:gloo,cuda:gloo").type == "cpu"
    assert wire_device("cuda:nccl").type == "cuda"
