"""Whatever version 0.1.0 saved opens whole, answers as it did, and can go on.

``formats/write_1.py`` wrote the files, and recorded the answers, with that version's code.
"""

import gzip
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from samples import COUNT_FAMILIES, COVARIANCES, ari, host

from smlsom_torch import MLSOM, ClusterMap, SMLSOMTorch
from smlsom_torch.callbacks import ClusterCallback, Clustering

FOLDER = Path(__file__).parent / "formats" / "1"
SHRUNK = [*COVARIANCES, *COUNT_FAMILIES, "paper", "block", "named"]
LAYERS = ["tied", "full", "paper", "block", "poisson"]
COLUMNS = ["u", "v", "w"]


def recorded(name):
    with np.load(FOLDER / f"{name}.npz") as arrays:
        return dict(arrays)


def unpickled(name):
    return pickle.loads(gzip.decompress((FOLDER / f"{name}.pkl.gz").read_bytes()))


def opened(name, form, device):
    kind = MLSOM if name == "fixed" else SMLSOMTorch
    return unpickled(name) if form == "pickle" else kind.load(FOLDER / f"{name}.pt", device=device)


def as_given(name, x):
    return pd.DataFrame(x, columns=COLUMNS) if name == "named" else x


def assert_close(found, expected):
    np.testing.assert_allclose(host(found), expected, rtol=1e-4, atol=2e-4)


def assert_answers(model, name):
    then = recorded(name)
    queries = as_given(name, then["queries"])
    np.testing.assert_array_equal(host(model.labels_), then["labels"])
    np.testing.assert_array_equal(host(model.node_labels_), then["node_labels"])
    np.testing.assert_array_equal(host(model.cluster_centers_), then["centers"])
    assert (model.n_clusters_, model.n_features_in_) == then["centers"].shape
    assert (model.n_nodes_, model.mdl_) == (then["n_nodes"], then["mdl"])
    history = [[c["n_nodes"], c["n_links"], c["mdl"]] for c in model.history_]
    assert history == then["history"].tolist()
    np.testing.assert_array_equal(model.predict(queries), then["predict"])
    assert_close(model.predict_proba(queries), then["predict_proba"])
    assert_close(model.score_samples(queries), then["score_samples"])
    assert_close(
        model.model_(torch.from_numpy(then["queries"]).to(model.model_.tree.device)), then["layer"]
    )
    for k in range(1, model.n_nodes_ + 1) if name != "fixed" else ():
        np.testing.assert_array_equal(host(model.cut(k)), then["cuts"][k - 1])
        np.testing.assert_array_equal(model.cut(k, queries), then["query_cuts"][k - 1])


@pytest.mark.parametrize("form", ["file", "pickle"])
@pytest.mark.parametrize("name", [*SHRUNK, "fixed"])
def test_an_estimator_answers_as_it_did_even_when_saved_anew(name, form, tmp_path, device):
    model = opened(name, form, device)
    assert model.get_params()["random_state"] == 0
    assert isinstance(model.labels_, torch.Tensor) == (name in COVARIANCES and name != "tied")
    assert_answers(model, name)
    assert_answers(pickle.loads(pickle.dumps(model)), name)
    model.save(tmp_path / "model.pt")
    assert_answers(type(model).load(tmp_path / "model.pt"), name)


@pytest.mark.parametrize("form", ["file", "pickle"])
@pytest.mark.parametrize("name", [*LAYERS, "named"])
def test_an_estimator_goes_on(name, form, device):
    then = recorded(name)
    x, y = as_given(name, then["x"]), then["y"]
    # The batch has one class, so the others can only come from the rows that were saved.
    assert ari(y, opened(name, form, device).partial_fit(x[y == 0][:5]).predict(x)) > 0.9
    assert ari(y, opened(name, form, device).set_params(warm_start=True).fit_predict(x)) > 0.9


@pytest.mark.parametrize("form", ["file", "pickle"])
def test_what_the_release_did_not_save_is_derived_or_refused(form, device):
    model, then = opened("tied", form, device), recorded("tied")
    np.testing.assert_array_equal(model.cluster_sizes_, np.bincount(then["labels"]))
    assert model.levels_ == [3]
    assert len(model.linkage_) == model.n_nodes_ - 1
    for ask in (model.summary, lambda: model.recut(2), lambda: model.exemplars_):
        with pytest.raises(ValueError, match="Call fit again"):
            ask()
    assert not hasattr(model, "probabilities_")
    model.partial_fit(then["x"][:20])
    assert np.mean(model.cluster_ids_[model.predict(then["x"])] == then["labels"]) > 0.98
    assert len(model.summary()["size"]) == 3


@pytest.mark.parametrize("form", ["file", "pickle"])
def test_a_fixed_map_fits_again(form, device):
    assert opened("fixed", form, device).fit(recorded("fixed")["x"]).n_nodes_ == 4


@pytest.mark.parametrize("form", ["file", "pickle"])
def test_a_data_frames_names_are_still_checked(form, device):
    model = opened("named", form, device)
    assert list(model.feature_names_in_) == COLUMNS
    with pytest.raises(ValueError, match="another order"):
        model.predict(pd.DataFrame(recorded("named")["x"], columns=COLUMNS[::-1]))


@pytest.mark.parametrize("name", LAYERS)
def test_a_layer_answers_as_it_did(name):
    then, state = recorded(name), torch.load(FOLDER / f"{name}.state.pt", weights_only=True)
    loaded, nested, again = ClusterMap(), torch.nn.Sequential(ClusterMap()), ClusterMap()
    loaded.load_state_dict(state)
    nested.load_state_dict({f"0.{key}": value for key, value in state.items()})
    again.load_state_dict(unpickled(f"{name}.map").state_dict())
    for layer in (loaded, nested[0], again, unpickled(f"{name}.map")):
        x = torch.tensor(then["queries"], dtype=torch.float32, requires_grad=True)
        assert (layer.n_nodes, layer.n_clusters) == (then["n_nodes"], len(then["centers"]))
        assert_close(layer(x).detach(), then["layer"])
        assert_close(layer.log_density(x).detach(), then["score_samples"])
        assert torch.autograd.grad(layer(x).sum(), x)[0].any()


def resumed(form):
    if form != "state":
        return unpickled(form)
    callback = ClusterCallback()
    callback.load_state_dict(torch.load(FOLDER / "callback.pt", weights_only=True))
    return callback


def assert_record(last):
    then = recorded("callback")
    sampled = then["pseudo_labels"] >= 0
    assert isinstance(last, Clustering)
    assert last.labels.tolist() == then["pseudo_labels"][sampled].tolist()
    assert last.indices.tolist() == then["indices"][sampled].tolist()
    assert last.ids.tolist() == then["ids"].tolist()
    assert last.sizes == dict.fromkeys(last.ids.tolist(), 50)
    assert (last.n_clusters, last.epoch) == (3, 1)
    assert (last.mdl, last.agreement) == (then["mdl"], then["agreement"])


def test_a_record_of_an_epoch_opens():
    assert_record(unpickled("clustering"))


@pytest.mark.parametrize("form", ["state", "callback", "callback.midway"])
def test_a_callback_answers_as_it_did(form):
    then, first, second = recorded("callback"), resumed(form), ClusterCallback()
    second.load_state_dict(first.state_dict())
    for callback in (first, second):
        assert_record(callback.last)
        assert callback.pseudo_labels(then["indices"]).tolist() == then["pseudo_labels"].tolist()
        np.testing.assert_array_equal(callback.predict(then["x"]), then["predict"])
        assert_close(callback.model(torch.from_numpy(then["x"])), then["layer"])


@pytest.mark.parametrize(
    ("form", "indexed"),
    [("state", True), ("state", False), ("callback", True), ("callback.midway", True)],
)
def test_a_callbacks_next_epoch_keeps_its_ids(form, indexed):
    then, callback = recorded("callback"), resumed(form)
    x, y, indices = (torch.from_numpy(then[name]) for name in ("x", "y", "indices"))
    # The callback that was pickled midway already holds this epoch's rows of class 1.
    offered = y > (1 if form == "callback.midway" else 0)
    callback.collect(x[offered], indices[offered] if indexed else None)
    last = callback.end_epoch()
    assert (last.epoch, last.agreement) == (2, 1)
    assert last.labels.tolist() == then["pseudo_labels"][then["y"] > 0].tolist()
