"""``model_`` as a torch module."""

import copy
import shutil

import pytest
import torch
from samples import COVARIANCES, blobs, curved, run_python

from smlsom_torch import ClusterMap, SMLSOMTorch


@pytest.fixture(scope="module")
def joined():
    x = torch.from_numpy(curved(d=80)[0])
    return SMLSOMTorch(random_state=0).fit(x), x


@pytest.mark.parametrize("covariance_type", COVARIANCES)
def test_gradcheck(covariance_type, device64):
    x = torch.as_tensor(blobs(d=5, gap=5)[0], dtype=torch.float64, device=device64)
    options = {"covariance_type": covariance_type, "reduce": 3, "n_clusters": 2}
    layer = SMLSOMTorch(random_state=0, **options).fit(x).model_
    assert torch.autograd.gradcheck(layer, x[:4].clone().requires_grad_())
    assert torch.autograd.gradcheck(layer.log_density, x[:4].clone().requires_grad_())


def test_a_fit_under_inference_mode_serves_as_a_loss_under_autocast(real_device):
    with torch.inference_mode():
        x = torch.as_tensor(curved()[0], device=real_device)
        model = SMLSOMTorch(random_state=0).fit(x)
    x = x.clone().requires_grad_()
    with torch.autocast(real_device.type, torch.bfloat16):
        output = model.model_(x)
    torch.testing.assert_close(output, model.model_(x))
    torch.nn.functional.nll_loss(output, model.labels_.roll(700)).backward()
    assert x.grad.isfinite().all()
    assert x.grad.abs().sum(1).min() > 0
    assert not list(model.model_.parameters())


def test_it_follows_to_and_keeps_leading_dimensions(joined):
    model, x = joined
    layer = ClusterMap()
    layer.load_state_dict(model.model_.state_dict())
    output = layer.to(torch.float64)(x.view(4, -1, 80))
    assert (output.dtype, output.shape) == (torch.float64, (4, 500, model.n_clusters_))
    assert torch.equal(output.argmax(2).flatten(), model.labels_)
    assert layer(x[0]).shape == (model.n_clusters_,)
    assert layer.to("meta")(x.to("meta")).is_meta


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_in_a_half_precision_network_only_its_answers_are_rounded(joined, dtype):
    model, x = joined
    head = torch.nn.Linear(model.n_clusters_, 1)
    network, x = torch.nn.Sequential(copy.deepcopy(model.model_), head).to(dtype), x.to(dtype)
    torch.testing.assert_close(network[0].state_dict(), model.model_.state_dict(), rtol=0, atol=0)
    assert torch.equal(network[0](x), model.model_(x).to(dtype))
    assert network(x).dtype == dtype
    assert network.float()[0](x).dtype == torch.float32


def test_compile(joined):
    model, x = joined
    backend = "inductor" if shutil.which("g++") else "aot_eager"
    compiled = torch.compile(model.model_, fullgraph=True, backend=backend)
    torch.testing.assert_close(compiled(x), model.model_(x), atol=1e-2, rtol=1e-4)


SERVE = """
import sys, torch
sys.modules["smlsom_torch"] = None
labels = torch.export.load(sys.argv[1]).module()(torch.load(sys.argv[2])).argmax(1)
print(labels.tolist())
"""


def test_an_export_is_served_without_the_package(joined, tmp_path):
    model, x = joined
    program = torch.export.export(
        model.model_, (x[:8],), dynamic_shapes=({0: torch.export.Dim("n")},)
    )
    torch.export.save(program, tmp_path / "map.pt2")
    torch.save(x, tmp_path / "x.pt")
    served = run_python("-c", SERVE, tmp_path / "map.pt2", tmp_path / "x.pt")
    assert served.strip() == str(model.labels_.tolist())


def test_an_array_is_refused_with_the_remedy(joined):
    model, x = joined
    for call in (model.model_, model.model_.log_density):
        with pytest.raises(TypeError, match=r"not ndarray.*as_tensor"):
            call(x.numpy())
