"""Fits on the simulated device, which needs a process of its own. Returns what they cost."""

import tempfile

import torch
from samples import COUNT_FAMILIES, ari, blobs, counts, curved, tight_groups
from sim_device import simulated_device

from smlsom_torch import MLSOM, SMLSOMTorch
from smlsom_torch.core import numerics

CASES = {
    "auto": (blobs(d=100), {}),
    "auto in 2-d": (blobs(d=2), {}),
    "auto, joined": (curved(), {}),
    "auto, groups": (tight_groups([1, 3] * 1100, d=32), {}),
    "paper": (blobs(d=2), {"method": "paper"}),
    "paper, many steps": (blobs(d=2), {"method": "paper", "batch_size": 6}),
    "paper, em": (blobs(d=2), {"method": "paper", "em_steps": 2, "init": "random"}),
    **{family: (counts(family, n=400), {"family": family}) for family in COUNT_FAMILIES},
}


def measure(x, y, options, fits=1):
    with simulated_device(float64=False) as (device, waits):
        x = torch.as_tensor(x, dtype=torch.float32).to(device)
        model = SMLSOMTorch(random_state=0, **options)
        for _ in range(fits):
            waits.clear()
            model.fit(x)
        total = waits.total()
        assert (
            model.labels_.device == model.predict_proba(x).device == model.cut(1).device == device
        )
        return {"ari": ari(y, model.labels_), "waits": total / len(model.history_), "all": total}


def sweep_waits(batch_size):
    """Count all the waits of a fit that has a single sweep."""
    with simulated_device(float64=False) as (device, waits):
        x = torch.as_tensor(blobs(d=2)[0]).to(device)
        waits.clear()
        MLSOM(batch_size=batch_size, random_state=0).fit(x)
        return waits.total()


def uploads(n_chunks):
    """Count the uploads of a prediction on host rows, by a model loaded onto the device."""
    x = blobs((250,) * 4)[0].astype(float)
    with (
        tempfile.TemporaryDirectory() as folder,
        simulated_device(float64=False) as (device, waits),
    ):
        SMLSOMTorch(device=device, random_state=0).fit(x).save(f"{folder}/model.pt")
        model = SMLSOMTorch.load(f"{folder}/model.pt", device=device)
        numerics.CHUNK["accelerator"] = x.size
        waits.clear()
        model.predict(x.repeat(n_chunks, 0))
        return waits["upload"]


def main():
    results = {name: measure(*data, options) for name, (data, options) in CASES.items()}
    results["auto, warm"] = measure(*curved(d=100), {"warm_start": True}, fits=2)
    sweeps = [sweep_waits(300), sweep_waits(3)]
    trees = [measure(*curved(each=125), {})["all"], results["auto, joined"]["all"]]
    uploaded = [uploads(1), uploads(7)]
    return {"fits": results, "sweeps": sweeps, "trees": trees, "uploads": uploaded}
