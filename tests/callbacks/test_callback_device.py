"""What needs a fresh process: the simulated device, and the absence of the frameworks."""

import json

import pytest
from samples import run_python

SCRIPT = """
import importlib, json, sys
import torch
from smlsom_torch import SMLSOMTorch
from smlsom_torch.callbacks import ClusterCallback

found = {"imported": [name for name in ("lightning", "transformers") if name in sys.modules]}
for name in ("lightning", "transformers"):
    sys.modules[name] = None
    try:
        importlib.import_module(f"smlsom_torch.callbacks.{name}")
    except ImportError as error:
        found[name] = str(error)

sys.path.append("tests")
from sim_device import simulated_device

x = torch.randn(600, 8, generator=torch.manual_seed(0)) + 12 * torch.eye(3, 8).repeat(200, 1)
with simulated_device(float64=False) as (device, waits):
    x, index = x.to(device), torch.arange(600).to(device)

    def two_epochs():
        callback, n_waits = ClusterCallback(max_samples=250), 0
        for indexed in (False, True):
            waits.clear()
            for rows, indices in zip(x.split(64), index.split(64)):
                callback.collect(rows, indices if indexed else None)
                losses = [callback.loss(rows, indices), callback.loss(rows)]
            n_waits += waits.total()
            result = callback.end_epoch()
        waits.clear()
        losses.append(callback.loss(x, index))
        n_waits += waits.total()
        answers = [*losses, callback.pseudo_labels(index), callback.predict(x)]
        placed = all(answer.device == device for answer in answers) and result.labels.is_cpu
        return callback, [result.n_clusters, result.agreement, n_waits, placed]

    def resume(state, **options):
        resumed = ClusterCallback(SMLSOMTorch(**options))
        resumed.load_state_dict(state)
        same = resumed.predict(x).tolist() == callback.predict(x).tolist()
        return [*{buffer.device.type for buffer in resumed.model.buffers()}, same]

    callback, found["plain"] = two_epochs()
    state = callback.state_dict()
    found["as saved"] = resume(state)
    found["as told"] = resume({**state, "device": "cpu"}, device=device)
    found["told the cpu"] = resume(state, device="cpu")
    found["device gone"] = resume({**state, "device": "cuda:99"})
    torch.set_default_device(device)
    found["default device"] = two_epochs()[1]
    found["default device, resumed"] = resume(state)
    torch.set_default_device(None)
print(json.dumps(found))
"""


@pytest.fixture(scope="module")
def found():
    return json.loads(run_python("-c", SCRIPT))


@pytest.mark.parametrize("case", ["plain", "default device"])
def test_ids_last_on_a_device_and_no_step_waits_for_it(found, case):
    assert found[case] == [3, 1, 0, True]


@pytest.mark.parametrize(
    ("case", "place"),
    [
        ("as saved", "sim"),
        ("as told", "sim"),
        ("default device, resumed", "sim"),
        ("told the cpu", "cpu"),
        ("device gone", "cpu"),
    ],
)
def test_a_resumed_map_is_on_its_device(found, case, place):
    assert found[case] == [place, True]


def test_extras_are_optional_and_their_absence_is_explained(found):
    assert found["imported"] == []
    assert 'pip install ".[lightning]"' in found["lightning"]
    assert 'pip install ".[transformers]"' in found["transformers"]
