"""TF32 that the user has turned on neither changes an answer nor is left pinned by one."""

import itertools

import pytest
import torch
from samples import blobs
from torch.utils._python_dispatch import TorchDispatchMode

from smlsom_torch import SMLSOMTorch
from smlsom_torch.core import memory, numerics

backends, CPU = torch.backends, torch.device("cpu")
OPERATIONS = backends.cuda.matmul, backends.mkldnn.matmul, backends.mkldnn.conv


def reset():
    torch.set_float32_matmul_precision("highest")
    for owner in (backends, backends.cudnn, *OPERATIONS):
        owner.fp32_precision = "none"


@pytest.fixture(autouse=True)
def default_switches():
    yield
    reset()


def setting(owner, value):
    return lambda: setattr(owner, "fp32_precision", value)


ACTIONS = [
    *(
        setting(owner, value)
        for owner in (backends, backends.cudnn, backends.cuda.matmul)
        for value in ("tf32", "ieee", "none")
    ),
    setting(backends.mkldnn.conv, "bf16"),
    lambda: setattr(backends.cuda.matmul, "allow_tf32", True),
    lambda: torch.set_float32_matmul_precision("medium"),
    lambda: torch.set_float32_matmul_precision("highest"),
]


def switches():
    try:
        legacy = torch.get_float32_matmul_precision()
    except RuntimeError:
        legacy = "mixed"
    return [legacy, *(owner.fp32_precision for owner in (backends, backends.cudnn, *OPERATIONS))]


def test_any_history_of_switches_goes_on_as_if_there_had_been_no_computation():
    def play(first, second, third, between):
        reset()
        first(), second(), between()
        seen = switches()
        third()
        return seen, switches()

    def compute():
        with numerics.full_precision(CPU), numerics.exact_products(CPU):
            assert {owner.fp32_precision for owner in OPERATIONS} <= {"ieee", "none"}

    for actions in itertools.product(ACTIONS, repeat=3):
        assert play(*actions, compute) == play(*actions, lambda: None)


def test_tf32_can_be_turned_off_after_a_fit_and_after_a_failed_one():
    backends.fp32_precision = "tf32"
    x = torch.from_numpy(blobs()[0])
    SMLSOMTorch(random_state=0).fit(x).model_(x)
    with pytest.raises(ValueError, match="n_clusters"):
        SMLSOMTorch(n_clusters=1000).fit(x)
    assert {owner.fp32_precision for owner in OPERATIONS} == {"tf32"}
    backends.fp32_precision = "ieee"
    assert {owner.fp32_precision for owner in OPERATIONS} == {"ieee"}


class RoundedProducts(TorchDispatchMode):
    """Drops the 13 bits that TF32 lacks from float32 factors, whenever a GPU would be let to."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        is_product = func.overloadpacket.__name__ in ("mm", "bmm", "addmm", "baddbmm", "matmul")
        if is_product and backends.cuda.matmul.fp32_precision == "tf32":
            args = (*args[:-2], *map(rounded, args[-2:]))
        return func(*args, **(kwargs or {}))


def rounded(factor):
    if factor.dtype != torch.float32:
        return factor
    mantissa, exponent = factor.frexp()
    return torch.ldexp((mantissa * 2**11).round() / 2**11, exponent)


@pytest.fixture(scope="module", params=["auto", "full", "diag"])
def touching(request):
    """Two pairs of touching clusters, so far apart that rounding decides within a pair."""
    x = blobs((150,) * 2, d=6, gap=4)[0]
    x = torch.cat([torch.from_numpy(x) + shift for shift in (-25, 25)])
    model = SMLSOMTorch(n_clusters=4, covariance_type=request.param, random_state=0).fit(x)
    return model, x, model.predict_proba(x)


def test_the_layer_agrees_with_predict_proba(touching):
    model, x, exact = touching
    density, x = model.score_samples(x), x.clone().requires_grad_()
    torch.set_float32_matmul_precision("high")
    with RoundedProducts():
        assert not torch.allclose(x @ x.T, (x.double() @ x.double().T).float(), rtol=1e-5)
        answers = model.model_(x).exp(), model.predict_proba(x), model.model_.log_density(x)
    torch.testing.assert_close(answers, (exact, exact, density))
    assert torch.autograd.grad(answers[0][:, 0].sum(), x)[0].any()


@pytest.mark.parametrize("tracer", ["compile", "export"])
def test_a_traced_layer_agrees_too(touching, tracer):
    model, x, exact = touching

    def rounding_backend(graph, _):
        def run(*inputs):
            with RoundedProducts():
                return graph(*inputs)

        return run

    torch.compiler.reset()
    if tracer == "compile":
        layer = torch.compile(model.model_, fullgraph=True, backend=rounding_backend)
        layer(x)  # Turning TF32 on must bring a new graph.
    torch.set_float32_matmul_precision("high")
    if tracer == "export":
        layer = rounding_backend(torch.export.export(model.model_, (x,)).module(), None)
    torch.testing.assert_close(layer(x).exp(), exact, atol=2e-3, rtol=0)


def test_a_gpus_free_memory_leaves_out_the_users_tensors_but_not_torchs_cache(monkeypatch):
    figures = {
        "mem_get_info": (10, 100),
        "memory_reserved": 70,
        "memory_allocated": 45,
        "get_per_process_memory_fraction": 1.0,
    }
    for name in figures:
        monkeypatch.setattr(torch.cuda, name, lambda _, name=name: figures[name])
    assert memory.free_bytes(torch.device("cuda", 1)) == 35
    figures["get_per_process_memory_fraction"] = 0.5
    assert memory.free_bytes(torch.device("cuda", 1)) == 5


def test_chunks_shrink_to_the_memory_that_was_free_when_the_call_began(monkeypatch):
    device = torch.device("meta")

    def chunk_size(*free):
        readings = iter(free)
        monkeypatch.setattr(numerics, "free_bytes", lambda _: next(readings))
        with numerics.full_precision(device), numerics.full_precision(device):
            return numerics.rows_within(numerics.CHUNK, 1, device)

    full = numerics.CHUNK["accelerator"]
    assert chunk_size(2**36, 0) == full
    for free in (2**25, 10**8, 10**9):
        assert free / 256 < chunk_size(free, 2**36) <= free / 32
    assert numerics.rows_within(numerics.CHUNK, 1, device) == full
