"""Write the files under ``1/``: what version 0.1.0 saved, and how it answered.

They are records, so they are never rewritten by later code. To add a case, run this script
with commit b516015 first on the path::

    git worktree add ../release b516015
    PYTHONPATH=../release:tests python tests/formats/write_1.py
"""

import gzip
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from samples import COUNT_FAMILIES, ari, blobs, counts, curved
from scipy.sparse import csr_matrix

from smlsom_torch import MLSOM, SMLSOMTorch
from smlsom_torch.callbacks import ClusterCallback

FOLDER = Path(__file__).parent / "1"
#: Rows on which the answers are recorded.
N_QUERIES = 24


def with_block():
    x, y = blobs((50,) * 3, d=3)
    return np.concatenate([x, np.full((60, 3), 40, np.float32)]), np.r_[y, [3] * 60]


def cases():
    """Yield each case's name, estimator, rows and classes, and the form the rows are given in."""
    small, plain = blobs((40,) * 3, d=3), np.asarray
    yield "tied", SMLSOMTorch(covariance_type="tied", reduce=12), curved(3, 100, 16), plain
    for kind in ("full", "diag", "spherical", "identity"):
        yield kind, SMLSOMTorch(covariance_type=kind), small, torch.from_numpy
    paper = SMLSOMTorch(method="paper", map_size=(3, 2), beta=5, n_init=4)
    yield "paper", paper, blobs((80,) * 3, d=2), plain
    yield "block", SMLSOMTorch(), with_block(), plain
    yield "named", SMLSOMTorch(), small, lambda x: pd.DataFrame(x, columns=["u", "v", "w"])
    yield "fixed", MLSOM(map_size=(2, 2)), small, plain
    for family in COUNT_FAMILIES:
        data = counts(family, n=90, d=12, seed=2)
        yield family, SMLSOMTorch(family=family), data, csr_matrix if family == "poisson" else plain


def dump(value, name):
    (FOLDER / f"{name}.gz").write_bytes(gzip.compress(pickle.dumps(value, protocol=4), mtime=0))


def answers(model, queries, form):
    found = {
        "labels": model.labels_,
        "node_labels": model.node_labels_,
        "centers": model.cluster_centers_,
        "mdl": model.mdl_,
        "n_nodes": model.n_nodes_,
        "history": [[c["n_nodes"], c["n_links"], c["mdl"]] for c in model.history_],
        "queries": queries,
        "predict": model.predict(form(queries)),
        "predict_proba": model.predict_proba(form(queries)),
        "score_samples": model.score_samples(form(queries)),
        "layer": model.model_(torch.from_numpy(queries)),
    }
    if isinstance(model, SMLSOMTorch):
        levels = range(1, model.n_nodes_ + 1)
        found["cuts"] = [model.cut(k) for k in levels]
        found["query_cuts"] = [model.cut(k, form(queries)) for k in levels]
    return {name: np.asarray(value) for name, value in found.items()}


def write_estimators():
    for name, model, (x, y), form in cases():
        model.set_params(random_state=0).fit(form(x))
        # Half of the queries lie between two rows, where posteriors are not just 0 and 1.
        ends = x[np.random.default_rng(0).integers(len(x), size=(2, N_QUERIES // 2))]
        between = ends.mean(0) if x.dtype.kind == "f" else ends.sum(0) // 2
        queries = np.concatenate([x[-N_QUERIES // 2 :], between]).astype(x.dtype)
        model.save(FOLDER / f"{name}.pt")
        dump(model, f"{name}.pkl")
        np.savez_compressed(FOLDER / f"{name}.npz", x=x, y=y, **answers(model, queries, form))
        if name in ("tied", "full", "paper", "block", "poisson"):
            torch.save(model.model_.state_dict(), FOLDER / f"{name}.state.pt")
            dump(model.model_, f"{name}.map.pkl")
        print(name, model.n_nodes_, "nodes,", model.n_clusters_, "clusters,", ari(y, model.labels_))
        assert name != "tied" or model.n_nodes_ > model.n_clusters_
        assert name != "block" or len(model.model_.atoms)


def write_callback():
    """Record a run in which a cluster left and another came, so that the ids have a gap."""
    x, y = map(torch.from_numpy, blobs((50,) * 4, d=4))
    indices, callback = 3 * torch.arange(len(x)), ClusterCallback()
    for absent in (3, 0):
        callback.collect(x[y != absent], indices[y != absent])
        last = callback.end_epoch()
    assert last.ids.max() >= last.n_clusters
    torch.save(callback.state_dict(), FOLDER / "callback.pt")
    dump(callback, "callback.pkl")
    dump(last, "clustering.pkl")
    np.savez_compressed(
        FOLDER / "callback.npz",
        x=x,
        y=y,
        indices=indices,
        ids=last.ids,
        mdl=last.mdl,
        agreement=last.agreement,
        pseudo_labels=callback.pseudo_labels(indices),
        predict=callback.predict(x),
        layer=callback.model(x),
    )
    callback.collect(x[y == 1], indices[y == 1])
    dump(callback, "callback.midway.pkl")


if __name__ == "__main__":
    write_estimators()
    write_callback()
