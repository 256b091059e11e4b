"""Write the files under ``2/engines/``: each kind of map that version 0.2.0 made, in every form.

They are records of commit ff6d743, and are never rewritten. With that commit checked out::

    PYTHONPATH=.:tests python tests/formats/write_2_engines.py
"""

import gzip
import pickle
from pathlib import Path

import numpy as np
import torch
from formats.write_2 import answers
from samples import blobs, curved, tight_groups

from smlsom_torch import SMLSOMTorch
from smlsom_torch.callbacks import ClusterCallback

FOLDER = Path(__file__).parent / "2" / "engines"
STRICT = {"metric": "cosine", "noise": True}
#: Rows and classes, and the arguments. The name begins with the engine that made the map.
CASES = {
    "gap": (tight_groups([1, 3, 6] * 10, d=24), {}),
    "gap_strict": (tight_groups([1, 3, 6] * 10, d=24), STRICT),
    "gap_indexed": (tight_groups([2] * 2100, d=20), {}),
    "ladder": (curved(4, 70, 24), {}),
    "ladder_strict": (curved(3, 80, 16), STRICT),
    "mixture": (blobs((80,) * 3, d=16), {}),
    "mixture_strict": (blobs((80,) * 3, d=24), STRICT),
    "mixture_recut": (blobs((80,) * 4, d=3), {}),
}
#: The others were saved without their rows, or are too large to keep in every form.
IN_EVERY_FORM = [name for name in CASES if name not in ("gap_indexed", "mixture_recut")]
N_QUERIES = 40


def write_pickle(value, name):
    (FOLDER / f"{name}.pkl.gz").write_bytes(gzip.compress(pickle.dumps(value, 4), mtime=0))


def write_callback(name, x, arguments):
    callback, indices = ClusterCallback(SMLSOMTorch(random_state=0, **arguments)), range(len(x))
    for _ in range(2):
        callback.collect(torch.from_numpy(x), list(indices))
        callback.end_epoch()
    torch.save(callback.state_dict(), FOLDER / f"{name}.callback.pt")
    write_pickle(callback, f"{name}.callback")
    return {"pseudo_labels": callback.pseudo_labels(list(indices)), "ids": callback.predict(x)}


def write(name, x, arguments):
    model = SMLSOMTorch(random_state=0, **arguments).fit(x)
    layer, engine = model.model_, name.partition("_")[0]
    assert bool(layer.gap.numel()) == (engine == "gap"), name
    assert bool(layer.temperature.numel()) == (engine == "ladder"), name
    assert bool(layer.cells.numel()) == (name == "gap_indexed"), name
    model = model.recut(3) if name == "mixture_recut" else model
    model.save(FOLDER / f"{name}.pt", rows=name != "gap_indexed")
    queries = x[:N_QUERIES] + np.float32(0.1) * x[-N_QUERIES:]
    recorded = answers(model, queries)
    if name in IN_EVERY_FORM:
        write_pickle(model, name)
        write_pickle(layer, f"{name}.map")
        torch.save(layer.state_dict(), FOLDER / f"{name}.state.pt")
        recorded.update(write_callback(name, x, arguments), layer=layer(torch.from_numpy(queries)))
    np.savez_compressed(FOLDER / f"{name}.npz", x=queries, **recorded)


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for name, ((x, _), arguments) in CASES.items():
        write(name, x, arguments)
