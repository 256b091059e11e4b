"""Known classes steer the clusters of a plain loop."""

import copy
import io

import numpy as np
import pandas as pd
import pytest
import torch

from smlsom_torch import SMLSOMTorch
from smlsom_torch.callbacks import ClusterCallback

INDEX, BLOB = torch.arange(400), torch.arange(400) % 4
X = torch.randn(400, 16, generator=torch.Generator().manual_seed(0)) + 12 * torch.eye(16)[BLOB]
#: Two blobs are one class, which nothing but a label could tell. The last blob has no label.
KNOWN = {0: "pet", 1: "pet", 2: "car", 4: "pet", 5: "pet", 6: "car"}
NAMES = [KNOWN.get(index) for index in range(400)]
NUMBERS = [{"pet": 7, "car": 3, None: -1}[name] for name in NAMES]


def run_epoch(callback, x, first_index=0):
    for index in torch.randperm(400, generator=torch.Generator().manual_seed(1)).split(64):
        callback.collect(x[index], first_index + index)
    return callback.end_epoch()


def assert_steered(callback, pet="pet", car="car"):
    last = callback.last
    (other,) = last.sizes.keys() - last.known_ids.values()
    ids = torch.tensor([last.known_ids[pet], last.known_ids[pet], last.known_ids[car], other])
    assert torch.equal(callback.pseudo_labels(last.indices), ids[BLOB[last.indices]])


@pytest.mark.parametrize(
    ("known", "names"),
    [
        (KNOWN, ("pet", "car")),
        (dict(reversed(KNOWN.items())) | {9: None}, ("pet", "car")),
        (NAMES, ("pet", "car")),
        (pd.Series(NAMES, index=range(400, 0, -1), dtype="string"), ("pet", "car")),
        (np.array(NUMBERS), (7, 3)),
        (torch.tensor(NUMBERS), (7, 3)),
    ],
    ids=["dictionary", "unordered", "list", "column", "array", "tensor"],
)
def test_a_few_labels_steer_the_pseudo_labels(known, names, device):
    callback = ClusterCallback(known=known.to(device) if torch.is_tensor(known) else known)
    first, second = (run_epoch(callback, scale * X.to(device)) for scale in (1, 3))
    assert_steered(callback, *names)
    assert (second.known_ids, second.agreement) == (first.known_ids, 1)
    assert torch.equal(callback.predict(3 * X.to(device)).cpu(), second.labels)


@pytest.mark.parametrize("known", [None, {}, [-1] * 400])
def test_no_label_steers_nothing(known):
    last = run_epoch(ClusterCallback(known=known), X)
    assert (last.n_clusters, last.known_ids) == (4, None)


def test_known_rows_are_always_in_the_sample(device):
    plain, steered = (ClusterCallback(max_samples=150, known=known) for known in (None, KNOWN))
    assert not KNOWN.keys() <= set(run_epoch(plain, X.to(device)).indices.tolist())
    sampled = run_epoch(steered, X.to(device)).indices.tolist()
    assert KNOWN.keys() <= set(sampled)
    assert len(set(sampled)) == 150
    assert_steered(steered)


def test_known_rows_leave_room_for_the_others(device):
    callback = ClusterCallback(max_samples=100, known=BLOB.where(BLOB < 2, -1))
    last = run_epoch(callback, X.to(device))
    assert last.n_clusters == 4
    assert 50 <= (BLOB[last.indices] < 2).sum() < 80


def test_labels_may_be_added_to_a_resumed_run(device):
    plain, steered, file = ClusterCallback(), ClusterCallback(known=KNOWN), io.BytesIO()
    before = run_epoch(plain, X.to(device))
    steered.load_state_dict(plain.state_dict())
    after = run_epoch(steered, X.to(device))
    assert_steered(steered)
    assert torch.equal(after.labels[BLOB > 1], before.labels[BLOB > 1])
    torch.save(steered.state_dict(), file)
    file.seek(0)
    plain.load_state_dict(torch.load(file, weights_only=True))
    assert_steered(plain)


def test_a_copy_keeps_its_labels(device):
    callback = ClusterCallback(max_samples=150, known=KNOWN)
    callback.collect(X[:200].to(device), INDEX[:200])
    twin = copy.deepcopy(callback)
    twin.collect(X[200:].to(device), INDEX[200:])
    twin.end_epoch()
    assert_steered(twin)


def test_labels_of_rows_that_never_come_draw_a_warning():
    with pytest.warns(UserWarning, match="No known row was collected") as caught:
        last = run_epoch(ClusterCallback(known=KNOWN), X, first_index=1000)
    assert (last.n_clusters, last.known_ids, caught[0].filename) == (4, {}, __file__)


def test_a_list_that_is_shorter_than_the_dataset_is_refused():
    with pytest.raises(ValueError, match="399 labels, but a row with index 399"):
        run_epoch(ClusterCallback(known=NAMES[:-1]), X)


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda: ClusterCallback(known="label"), "one label for each row"),
        (lambda: ClusterCallback(known=torch.eye(3)), "one label for each row"),
        (lambda: ClusterCallback(known={"pet": 0}), "integers"),
        (lambda: ClusterCallback(known=KNOWN).collect(X), "Pass indices"),
        (lambda: ClusterCallback(SMLSOMTorch(method="paper"), known=KNOWN), "default method"),
        (lambda: ClusterCallback(SMLSOMTorch(n_clusters=1), known=KNOWN), "Raise n_clusters"),
    ],
)
def test_misuse_is_named_before_an_epoch_is_spent(misuse, message):
    with pytest.raises((TypeError, ValueError), match=message):
        misuse()
