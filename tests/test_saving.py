"""Files, pickles and state dicts."""

import copy
import gzip
import os
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from formats import write_2
from samples import COUNT_FAMILIES, COVARIANCES, ari, blobs, counts, curved, tight_groups

from smlsom_torch import MLSOM, ClusterMap, Family, SMLSOMTorch

FORMAT_1 = Path(__file__).parent / "formats" / "1"


class Exponential(Family):
    def features(self, x):
        return x

    def solve(self, stats):
        return {"mean": self.moments(stats).clamp(min=1e-9)}

    def log_prob(self, x, parameters):
        return -(x / parameters["mean"] + parameters["mean"].log()).sum(-1)


@pytest.fixture
def path(tmp_path):
    path = tmp_path / "model.pt"
    SMLSOMTorch(random_state=0).fit(blobs()[0]).save(path)
    return path


@pytest.mark.parametrize("kind", COVARIANCES + COUNT_FAMILIES)
def test_every_family_comes_back_whole_and_goes_on(kind, tmp_path, device):
    is_count = kind in COUNT_FAMILIES
    x, y = counts(kind) if is_count else blobs()
    options = {"family" if is_count else "covariance_type": kind}
    model = SMLSOMTorch(device=device, random_state=np.int64(0), **options).fit(x)
    model.save(tmp_path / "model.pt")
    assert torch.load(tmp_path / "model.pt", weights_only=True)["version"] == 3
    loaded = SMLSOMTorch.load(tmp_path / "model.pt")
    assert vars(loaded).keys() == vars(model).keys()
    assert (loaded.mdl_, loaded.history_) == (model.mdl_, model.history_)
    for twin in (loaded, copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        np.testing.assert_array_equal(twin.predict_proba(x), model.predict_proba(x))
        np.testing.assert_array_equal(twin.cut(2), model.cut(2))
    assert ari(y, loaded.partial_fit(x[y == 0]).predict(x)) > 0.97
    assert ari(y, loaded.set_params(warm_start=True).fit_predict(x)) > 0.97


def test_names_tensors_and_the_fixed_map_survive(path):
    frame = pd.DataFrame(blobs(d=2)[0], columns=["u", "v"])
    MLSOM(map_size=(2, 2), random_state=0).fit(frame).save(path)
    assert list(MLSOM.load(path).feature_names_in_) == ["u", "v"]
    with pytest.raises(ValueError, match="holds an MLSOM"):
        SMLSOMTorch.load(path)
    SMLSOMTorch().fit(torch.from_numpy(blobs()[0])).set_params(device="cuda:99").save(path)
    assert SMLSOMTorch.load(path).labels_.device.type == "cpu"


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_a_users_own_family_fits_and_is_restored_when_supplied(method, path, device):
    rng = np.random.default_rng(0)
    y = rng.integers(3, size=900)
    x = rng.exponential(rng.choice([0.1, 1, 10], (3, 15))[y])
    model = SMLSOMTorch(device=device, family=Exponential(), method=method, random_state=0).fit(x)
    assert ari(y, model.labels_) > 0.97
    model.save(path)
    with pytest.raises(ValueError, match=r"family=Exponential\(\)"):
        SMLSOMTorch.load(path, device=device)
    loaded = SMLSOMTorch.load(path, family=Exponential(), device=device)
    np.testing.assert_array_equal(loaded.score_samples(x), model.score_samples(x))
    assert loaded.partial_fit(x[:50]).n_clusters_ == 3


@pytest.mark.parametrize("kind", ["sheets", "groups", "paper"])
def test_a_file_without_rows_holds_none_and_answers_alike(kind, path, device):
    x = tight_groups([3, 8] * 30)[0] if kind == "groups" else curved(each=100, d=16)[0]
    model = SMLSOMTorch(
        device=device, method="paper" if kind == "paper" else "auto", random_state=0
    ).fit(x)
    for rows in (True, False):
        model.save(path, rows=rows)
        contents = path.read_bytes()
        assert {row.tobytes() in contents for row in x} == {rows}
    loaded = SMLSOMTorch.load(path, device=device)
    np.testing.assert_array_equal(loaded.predict_proba(x), model.predict_proba(x))
    np.testing.assert_array_equal(loaded.exemplars_, model.exemplars_)
    np.testing.assert_equal(dict(loaded.recut(2).summary()), dict(model.recut(2).summary()))
    assert loaded.recut(2).summary().named == model.recut(2).summary().named
    assert loaded.levels_ == sorted({min(level, model.n_nodes_) for level in model.levels_})
    if kind == "groups":  # Their nodes stand for the rows.
        assert loaded.partial_fit(x[:5]).n_clusters_ == 60
    else:
        with pytest.raises(ValueError, match="rows=False"):
            loaded.partial_fit(x[:5])


def test_a_failed_write_leaves_the_old_file_and_no_litter(path, monkeypatch):
    before, model = path.read_bytes(), SMLSOMTorch.load(path)

    def fill_disk(_, file):
        file.write(b"half")
        raise OSError("No space left on device")

    monkeypatch.setattr(torch, "save", fill_disk)
    with pytest.raises(OSError, match="No space"):
        model.save(path)
    assert path.read_bytes() == before
    assert os.listdir(path.parent) == [path.name]


@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.999])
def test_a_truncated_file(share, path):
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(ValueError, match="truncated"):
        SMLSOMTorch.load(path)


def test_a_newer_file(path):
    torch.save({**torch.load(path), "version": 4}, path)
    with pytest.raises(ValueError, match="newer"):
        SMLSOMTorch.load(path)


def test_foreign_files_are_named_and_never_run(path):
    marker = path.with_name("ran")

    class Touch:
        def __reduce__(self):
            return marker.touch, ()

    for write in (
        lambda: path.write_text("a,b\n1,2\n"),
        lambda: torch.save({"weight": torch.ones(2)}, path),
        lambda: torch.save(Touch(), path),
    ):
        write()
        with pytest.raises(ValueError, match="foreign"):
            SMLSOMTorch.load(path)
    assert not marker.exists()


@pytest.mark.parametrize("name", ["joined", "counts"])
def test_format_1_still_opens(name, device):
    model = SMLSOMTorch.load(FORMAT_1 / f"{name}.pt", device=device)
    with np.load(FORMAT_1 / f"{name}.npz") as expected:
        np.testing.assert_array_equal(model.predict(expected["x"]), expected["labels"])
        np.testing.assert_allclose(
            model.score_samples(expected["x"]), expected["scores"], rtol=1e-4
        )
        assert model.partial_fit(expected["x"]).n_clusters_ > 1


@pytest.mark.parametrize("name", write_2.CASES)
def test_format_2_answers_as_recorded_and_goes_on(name, device):
    stem = write_2.FOLDER / name
    pickled = gzip.decompress(stem.with_suffix(".pkl.gz").read_bytes())
    for model in (SMLSOMTorch.load(stem.with_suffix(".pt"), device=device), pickle.loads(pickled)):
        with np.load(stem.with_suffix(".npz")) as then:
            for key, found in write_2.answers(model, then["x"]).items():
                np.testing.assert_allclose(found, then[key], rtol=1e-4, atol=2e-4, err_msg=key)
            assert model.partial_fit(then["x"][:5]).n_clusters_ > 1


def test_a_state_dict_of_any_size_loads_into_a_users_module(device):
    def wrapped(layer):
        return torch.nn.ModuleDict({"encoder": torch.nn.Linear(2, 2), "head": layer}).to(device)

    sets = [curved(d=100)[0], blobs(d=2)[0], counts("poisson")[0]]
    families = ["gaussian", "gaussian", "poisson"]
    target = wrapped(ClusterMap())
    for x, family in zip(sets, families, strict=True):
        source = wrapped(SMLSOMTorch(family=family, device=device).fit(x).model_)
        target.load_state_dict(source.state_dict())
        x = torch.as_tensor(x, dtype=torch.float32, device=device)
        torch.testing.assert_close(target["head"](x), source["head"](x))
