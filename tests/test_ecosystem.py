"""scikit-learn and BERTopic, and what importing the package pulls in."""

import pickle

import numpy as np
import pytest
import torch
from samples import ari, blobs, run_python
from scipy.sparse import csr_matrix
from sklearn.base import clone, is_clusterer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks, get_tags
from sklearn.utils.estimator_checks import check_clustering, check_estimator

from smlsom_torch import MLSOM, SMLSOMTorch

#: These take whatever has ``predict_proba`` for a classifier. They are run below without it.
SPARSE_CHECKS = ["check_estimator_sparse_array", "check_estimator_sparse_matrix"]
#: The reasons are in docs/ecosystem.md.
EXCUSED = {
    "check_sample_weight_equivalence_on_dense_data",
    "check_sample_weight_equivalence_on_sparse_data",
    *SPARSE_CHECKS,
}


class Narrow(SMLSOMTorch):
    def __init__(self, seed=0):
        super().__init__(random_state=seed)
        self.seed = seed


class Wide(SMLSOMTorch):
    def __init__(self, note="", **arguments):
        super().__init__(**arguments)
        self.note = note


@pytest.mark.filterwarnings("ignore")
def test_check_estimator():
    results = check_estimator(SMLSOMTorch(), on_fail=None)
    failed = {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"}
    assert len(results) > 40
    assert failed.keys() <= EXCUSED, failed
    check_clustering("SMLSOMTorch", SMLSOMTorch())


@pytest.mark.parametrize("check", SPARSE_CHECKS)
def test_every_sparse_format_is_taken(check):
    class WithoutPosteriors(SMLSOMTorch):
        predict_proba = property()

    getattr(estimator_checks, check)("SMLSOMTorch", WithoutPosteriors(random_state=0))


@pytest.mark.parametrize(
    "model",
    [
        SMLSOMTorch(),
        SMLSOMTorch(reduce=None),
        SMLSOMTorch(method="paper"),
        SMLSOMTorch(method="paper", family="poisson"),
        MLSOM(),
    ],
    ids=repr,
)
def test_the_sparse_tag_tells_the_truth(model):
    x = csr_matrix(np.random.default_rng(0).poisson(1, (60, 5)))
    if get_tags(model).input_tags.sparse:
        assert len(model.fit_predict(x)) == 60
    else:
        with pytest.raises(ValueError, match="sparse"):
            model.fit(x)


def test_a_users_subclass_may_expose_other_arguments(tmp_path):
    x, y = blobs()
    for model in (Narrow(seed=1), Wide(note="mine", noise=True)):
        assert clone(model).get_params() == model.get_params()
        model.fit(x).save(tmp_path / "model.pt")
        for twin in (type(model).load(tmp_path / "model.pt"), pickle.loads(pickle.dumps(model))):
            assert type(twin) is type(model)
            assert twin.get_params() == model.get_params()
            assert ari(y, twin.partial_fit(x[:9]).recut(4).predict(x)) > 0.95


def test_clone_repr_pipeline_and_grid_search(device):
    x, y = blobs()
    model = SMLSOMTorch(random_state=0, map_size=(4, 4))
    assert repr(clone(model)) == "SMLSOMTorch(map_size=(4, 4), random_state=0)"
    model.set_params(device=device)
    assert is_clusterer(model)
    pipeline = make_pipeline(StandardScaler(), model)
    assert ari(y, pipeline.fit_predict(x)) == 1
    search = GridSearchCV(pipeline, {"smlsomtorch__n_clusters": [(1, 1), None]}, cv=2)
    search.set_params(scoring="adjusted_rand_score").fit(x, y)
    assert search.best_params_ == {"smlsomtorch__n_clusters": None}


@pytest.fixture
def uncompiled(monkeypatch):
    """UMAP's Numba code takes a minute to compile, and seconds to interpret on so few rows."""
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    # Numba shares torch's threads, and would leave all later tests with one for each core.
    monkeypatch.setenv("NUMBA_NUM_THREADS", str(torch.get_num_threads()))


@pytest.mark.parametrize("with_umap", [False, True])
def test_bertopic(with_umap, uncompiled):
    from bertopic import BERTopic
    from bertopic.dimensionality import BaseDimensionalityReduction
    from umap import UMAP

    x, y = blobs((40,) * 3, d=64)
    words = np.array(["violin cello", "pasta risotto", "comet nebula"])
    reducer = (
        UMAP(n_components=5, n_epochs=100, random_state=0)
        if with_umap
        else BaseDimensionalityReduction()
    )
    topics = BERTopic(umap_model=reducer, hdbscan_model=SMLSOMTorch(random_state=0))
    found, _ = topics.fit_transform(words[y].tolist(), x)
    assert ari(y, found) > 0.9
    assert topics.get_topic(found[0])[0][0] in words[y[0]]
    assert ari(y, topics.transform(words[y].tolist(), x)[0]) > 0.9


def test_bertopic_gets_outliers_and_probabilities_as_from_hdbscan(uncompiled):
    from bertopic import BERTopic
    from bertopic.dimensionality import BaseDimensionalityReduction
    from hdbscan import HDBSCAN

    x, y = blobs((80,) * 3, d=64)
    x, y = np.r_[x, 6 * np.random.default_rng(1).normal(size=(6, 64))], np.r_[y, [3] * 6]
    texts = np.array(["violin cello", "pasta risotto", "comet nebula", "lorem ipsum"])[y].tolist()
    for clusterer in (
        HDBSCAN(10, prediction_data=True),
        SMLSOMTorch(min_cluster_size=10, noise=True, random_state=0),
    ):
        topics = BERTopic(umap_model=BaseDimensionalityReduction(), hdbscan_model=clusterer)
        found, sure = map(np.asarray, topics.fit_transform(texts, x))
        assert topics.get_topic_info()["Topic"].tolist() == [-1, 0, 1, 2]
        assert (found[y == 3] == -1).all()
        assert ari(y, found) > 0.9
        assert sure.shape == y.shape
        assert (sure[found < 0] == 0).all()
        assert 0.5 < sure[found >= 0].min() <= sure.max() <= 1
        assert list(topics.transform(texts[-6:], x[-6:])[0]) == [-1] * 6


def test_importing_and_fitting_loads_no_extra():
    script = (
        "import sys, torch, smlsom_torch, smlsom_torch.callbacks\n"
        "smlsom_torch.SMLSOMTorch().fit(torch.randn(50, 3))\n"
        "smlsom_torch.SMLSOMTorch().fit([[0.0], [1.0], [5.0]])\n"
        "print(*{name.partition('.')[0] for name in sys.modules})"
    )
    loaded = set(run_python("-c", script).split())
    assert "torch" in loaded
    assert not loaded & {"sklearn", "scipy", "matplotlib", "lightning", "transformers"}
    assert not loaded & {"datasets", "pandas", "polars", "pyarrow"}
