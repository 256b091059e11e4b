"""Whatever version 0.2.0 saved opens whole, answers as it did, and can go on.

``formats/write_2_engines.py`` wrote the files, and recorded the answers, with that version's code.
"""

import gzip
import pickle

import numpy as np
import pytest
import torch
from formats.write_2 import answers
from formats.write_2_engines import CASES, FOLDER, IN_EVERY_FORM
from samples import ari

from smlsom_torch import ClusterMap, SMLSOMTorch
from smlsom_torch.callbacks import ClusterCallback

SAVED = [(name, "file") for name in CASES] + [(name, "pickle") for name in IN_EVERY_FORM]


def recorded(name):
    with np.load(FOLDER / f"{name}.npz") as arrays:
        return dict(arrays)


def unpickled(name):
    return pickle.loads(gzip.decompress((FOLDER / f"{name}.pkl.gz").read_bytes()))


def opened(name, form, device):
    if form == "pickle":
        return unpickled(name)
    return SMLSOMTorch.load(FOLDER / f"{name}.pt", device=device)


def assert_answers(model, then):
    for key, found in answers(model, then["x"]).items():
        np.testing.assert_allclose(found, then[key], rtol=1e-4, atol=2e-4, err_msg=key)


@pytest.mark.parametrize(("name", "form"), SAVED)
def test_an_estimator_answers_as_it_did_even_when_saved_anew(name, form, tmp_path, device):
    model, then = opened(name, form, device), recorded(name)
    assert_answers(model, then)
    model.save(tmp_path / "model.pt")
    assert_answers(SMLSOMTorch.load(tmp_path / "model.pt", device=device), then)


@pytest.mark.parametrize(("name", "form"), SAVED)
def test_an_estimator_takes_another_batch_and_keeps_its_ids(name, form, device):
    model, (x, y) = opened(name, form, device), CASES[name][0]
    labels = model.predict(x)
    ids = model.cluster_ids_[labels]
    # The batch has one class, so the others can only come from what was saved.
    after = model.partial_fit(x[y == 1][:5]).predict(x)
    kept = (labels >= 0) & (after >= 0)
    assert kept.mean() > 0.9 * (labels >= 0).mean()
    assert np.mean(model.cluster_ids_[after[kept]] == ids[kept]) > 0.95


@pytest.mark.parametrize("name", IN_EVERY_FORM)
def test_an_estimator_starts_warm(name, device):
    model, (x, y) = opened(name, "file", device), CASES[name][0]
    before = ari(y, model.labels_)
    assert ari(y, model.set_params(warm_start=True).fit_predict(x)) > before - 0.05


@pytest.mark.parametrize("name", IN_EVERY_FORM)
def test_a_layer_answers_as_it_did(name):
    then, state = recorded(name), torch.load(FOLDER / f"{name}.state.pt", weights_only=True)
    loaded, nested, x = ClusterMap(), torch.nn.Sequential(ClusterMap()), torch.tensor(then["x"])
    loaded.load_state_dict(state)
    nested.load_state_dict({f"0.{key}": value for key, value in state.items()})
    for layer in (loaded, nested[0], unpickled(f"{name}.map")):
        np.testing.assert_allclose(layer(x), then["layer"], rtol=1e-4, atol=2e-3)
        np.testing.assert_allclose(layer.log_density(x), then["score_samples"], 1e-4, 2e-3)


@pytest.mark.parametrize("form", ["state", "pickle"])
@pytest.mark.parametrize("name", IN_EVERY_FORM)
def test_a_callback_answers_as_it_did_and_keeps_its_ids(name, form):
    then, ((x, _), arguments) = recorded(name), CASES[name]
    callback, indices = ClusterCallback(SMLSOMTorch(**arguments)), torch.arange(len(x))
    if form == "state":
        callback.load_state_dict(torch.load(FOLDER / f"{name}.callback.pt", weights_only=True))
    else:
        callback = unpickled(f"{name}.callback")
    np.testing.assert_array_equal(callback.pseudo_labels(indices), then["pseudo_labels"])
    np.testing.assert_array_equal(callback.predict(x), then["ids"])
    assert callback.loss(torch.from_numpy(x), indices) > 0
    callback.collect(torch.from_numpy(x), indices)
    last = callback.end_epoch()
    assert last.epoch == 2
    assert last.agreement > 0.9
