"""Write the files under ``3/``: a map with each part that format 3 can hold.

They are records, and are never rewritten once the format has been released::

    PYTHONPATH=.:tests python tests/formats/write_3.py
"""

import gzip
import pickle
from pathlib import Path

import numpy as np
from formats.write_2 import answers
from samples import blobs, counts, curved, tight_groups

from smlsom_torch import SMLSOMTorch

FOLDER = Path(__file__).parent / "3"
#: Rows and classes, and the arguments.
CASES = {
    "tree": (curved(4, 50, 16), {"n_clusters": 4}),
    "mixture": (blobs((60,) * 3, d=3), {}),
    "groups": (tight_groups([1, 3, 6] * 10, d=24), {"granularity": "identities", "noise": True}),
    "indexed": (tight_groups([1] * 2000 + [2] * 100, d=12), {"distance_threshold": 1.5}),
    "known": (blobs((40,) * 4, d=16), {"metric": "cosine", "noise": True, "min_cluster_size": 5}),
    "corrected": (blobs((40,) * 5, d=16), {}),
    "streamed": (curved(4, 50, 16), {}),
    "counts": (counts("poisson", n=90, d=12, seed=2), {"family": "poisson"}),
}


def fitted(name, x, y, arguments):
    model = SMLSOMTorch(random_state=0, **arguments)
    if name == "known":
        return model.fit(x, known=[["ant", "bee", "cat"][k % 3] for k in y[:20]] + [None] * 140)
    if name == "corrected":
        return model.fit(x).merge_clusters([0, 1]).split_cluster(2).move_rows(x[:3], 1)
    return model.fit(x[::2]).partial_fit(x[1::4]) if name == "streamed" else model.fit(x)


def queries_of(x):
    """Training rows, some of which are pinned, and rows beside them."""
    return np.concatenate([x[:20], x[20:40] + x[-20:] // 8])


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for name, ((x, y), arguments) in CASES.items():
        model = fitted(name, x, y, arguments)
        model.save(FOLDER / f"{name}.pt", rows=name != "indexed")
        recorded = answers(model, queries_of(x))
        if name == "indexed":
            assert model.model_.index is not None
        else:
            pickled = gzip.compress(pickle.dumps(model, 4), mtime=0)
            (FOLDER / f"{name}.pkl.gz").write_bytes(pickled)
        np.savez_compressed(FOLDER / f"{name}.npz", x=queries_of(x), **recorded)
