"""Write the files under ``2/``: what format 2 holds, and how those models answered.

Once a release has written the format they are records, and are never rewritten::

    PYTHONPATH=.:tests python tests/formats/write_2.py
"""

import gzip
import pickle
from pathlib import Path

import numpy as np
from samples import blobs, counts, curved, tight_groups

from smlsom_torch import SMLSOMTorch

FOLDER = Path(__file__).parent / "2"
ATTRIBUTES = [
    *("labels_", "probabilities_", "outlier_scores_", "cluster_sizes_", "cluster_ids_"),
    *("cluster_centers_", "exemplars_", "linkage_", "levels_"),
]
CASES = {
    "sheets": (curved(3, 80, 16), {"metric": "cosine", "noise": True}),
    "groups": (tight_groups([1, 3, 6] * 10, d=24), {"min_cluster_size": 2, "noise": True}),
    "paper": (blobs((80,) * 3, d=2), {"method": "paper", "n_init": 4}),
    "poisson": (counts("poisson", n=90, d=12, seed=2), {"family": "poisson"}),
}


def answers(model, x):
    found = {name: getattr(model, name) for name in ATTRIBUTES}
    found.update(predict=model.predict(x), predict_proba=model.predict_proba(x))
    found.update(score_samples=model.score_samples(x), recut=model.recut(2).predict(x))
    return {**found, "spread": model.summary()["spread"]}


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for name, ((x, _), arguments) in CASES.items():
        model = SMLSOMTorch(random_state=0, **arguments).fit(x)
        model.save(FOLDER / f"{name}.pt", rows=name != "groups")
        (FOLDER / f"{name}.pkl.gz").write_bytes(gzip.compress(pickle.dumps(model, 4), mtime=0))
        np.savez_compressed(FOLDER / f"{name}.npz", x=x[:40], **answers(model, x[:40]))
