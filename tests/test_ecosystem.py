"""scikit-learn and BERTopic, and what importing the package pulls in."""

import numpy as np
import pytest
from samples import ari, blobs, run_python
from sklearn.base import clone, is_clusterer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_clustering, check_estimator

from smlsom_torch import SMLSOMTorch

#: Its reason is in docs/ecosystem.md.
EXCUSED = {"check_sample_weight_equivalence_on_dense_data"}


@pytest.mark.filterwarnings("ignore")
def test_check_estimator():
    results = check_estimator(SMLSOMTorch(), on_fail=None)
    failed = {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"}
    assert len(results) > 40
    assert failed.keys() <= EXCUSED, failed
    check_clustering("SMLSOMTorch", SMLSOMTorch())


def test_clone_repr_pipeline_and_grid_search():
    x, y = blobs()
    model = SMLSOMTorch(random_state=0, map_size=(4, 4))
    assert repr(clone(model)) == "SMLSOMTorch(map_size=(4, 4), random_state=0)"
    assert is_clusterer(model)
    pipeline = make_pipeline(StandardScaler(), model)
    assert ari(y, pipeline.fit_predict(x)) == 1
    search = GridSearchCV(pipeline, {"smlsomtorch__n_clusters": [(1, 1), None]}, cv=2)
    search.set_params(scoring="adjusted_rand_score").fit(x, y)
    assert search.best_params_ == {"smlsomtorch__n_clusters": None}


@pytest.mark.parametrize("with_umap", [False, True])
def test_bertopic(with_umap):
    from bertopic import BERTopic
    from bertopic.dimensionality import BaseDimensionalityReduction
    from umap import UMAP

    x, y = blobs((80,) * 3, d=64)
    words = np.array(["violin cello", "pasta risotto", "comet nebula"])
    reducer = UMAP(n_components=5, random_state=0) if with_umap else BaseDimensionalityReduction()
    topics = BERTopic(umap_model=reducer, hdbscan_model=SMLSOMTorch(random_state=0))
    found, _ = topics.fit_transform(words[y].tolist(), x)
    assert ari(y, found) > 0.9
    assert topics.get_topic(found[0])[0][0] in words[y[0]]
    assert ari(y, topics.transform(words[y].tolist(), x)[0]) > 0.9


def test_importing_and_fitting_loads_no_extra():
    script = (
        "import sys, torch, smlsom_torch, smlsom_torch.callbacks\n"
        "smlsom_torch.SMLSOMTorch().fit(torch.randn(50, 3))\n"
        "print(*{name.partition('.')[0] for name in sys.modules})"
    )
    loaded = set(run_python("-c", script).split())
    assert "torch" in loaded
    assert not loaded & {"sklearn", "scipy", "matplotlib", "lightning", "transformers", "pandas"}
