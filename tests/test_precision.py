"""The user's TF32 and default type do not spoil an answer, and stay as the user set them."""

import copy
from concurrent.futures import ThreadPoolExecutor

import pytest
import scipy.sparse
import torch
from samples import blobs, counts, curved, tight_groups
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
    torch.set_default_dtype(torch.float32)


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


class Factors(TorchDispatchMode):
    """Notes the types in which products reach their kernels."""

    KERNELS = ("mm", "bmm", "mv", "addmm", "addmv", "addbmm", "baddbmm", "convolution")

    def __init__(self):
        super().__init__()
        self.dtypes = set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.overloadpacket.__name__.rstrip("_") in (*self.KERNELS, "_euclidean_dist"):
            self.dtypes.add(args[1].dtype)
        return func(*args, **(kwargs or {}))


def test_products_are_widened_under_just_the_switches_that_would_round_them():
    x, widened = torch.ones(2, 2), []
    for action in ACTIONS:
        reset()
        action()
        with Factors() as factors, numerics.full_precision(CPU):
            assert (x @ x).dtype == torch.float32
        widened.append(factors.dtypes == {torch.float64})
    assert widened == [True, False, False] * 3 + [True, True, True, False]


def test_a_widened_product_may_write_into_a_tensor():
    x, out, total = torch.eye(3) + 1, torch.empty(3, 3), torch.ones(3, 3)
    torch.set_float32_matmul_precision("high")
    with Factors() as factors, numerics.full_precision(CPU):
        assert torch.mm(x, x, out=out) is out
        assert total.addmm_(x, x, alpha=2) is total
        listed = torch.einsum("ij,jk", [x, x])
    assert factors.dtypes == {torch.float64}
    torch.testing.assert_close((out, total, listed), (x @ x, 1 + 2 * x @ x, x @ x))


FITS = {
    "sheets": (lambda: curved(3, 100, 300)[0], {}),
    "groups": (lambda: tight_groups([1, 4] * 20)[0], {"noise": True}),
    "sparse": (lambda: scipy.sparse.csr_matrix(blobs((60,) * 3, 200)[0].clip(min=1) - 1), {}),
    "counts": (lambda: counts("poisson", 90)[0], {"family": "poisson", "n_clusters": 3}),
    "paper": (lambda: blobs((60,) * 3, 3)[0], {"method": "paper", "map_size": (2, 2)}),
}


@pytest.mark.parametrize("name", FITS)
def test_no_product_of_a_fit_is_left_to_tf32(name, device):
    make, options = FITS[name]
    torch.set_float32_matmul_precision("high")
    with Factors() as factors:
        SMLSOMTorch(device=device, random_state=0, **options).fit(make()).score_samples(make())
    assert factors.dtypes == {torch.float64}


@pytest.mark.parametrize("name", FITS)
def test_a_half_default_type_changes_no_bit_of_a_fit(name, device, fit):
    make, options = FITS[name]

    def fit():
        model = SMLSOMTorch(device=device, random_state=0, **options).fit(make())
        return model.model_.state_dict(), model.mdl_, model.predict_proba(make())

    expected = fit()
    torch.set_default_dtype(torch.bfloat16)
    torch.testing.assert_close(fit(), expected, rtol=0, atol=0)


def test_integers_turn_into_float32_under_a_half_default_type():
    def compute():
        n = torch.arange(1001, 1004)
        return n / 7, 1 / n, n * 0.1, n.log(), torch.where(n > 1001, 0.1, 2), torch.full((1,), 0.1)

    expected = compute()
    torch.set_default_dtype(torch.float16)
    with numerics.full_precision(CPU):
        torch.testing.assert_close(compute(), expected, rtol=0, atol=0)
        assert torch.ones(1, dtype=torch.float16).exp().dtype == torch.float16


def test_other_threads_and_the_users_loader_keep_the_users_settings():
    x, seen = torch.from_numpy(blobs((30,) * 2)[0]), set()

    def look():
        with Factors() as factors:
            x.T @ x
        return *factors.dtypes, torch.ones(1).dtype, backends.cuda.matmul.fp32_precision

    class Batches:
        def __iter__(self):
            seen.update([look(), pool.submit(look).result()])
            yield x

    torch.set_float32_matmul_precision("high")
    torch.set_default_dtype(torch.bfloat16)
    with ThreadPoolExecutor(1) as pool:
        SMLSOMTorch(random_state=0).fit(Batches())
    assert seen == {(torch.float32, torch.bfloat16, "tf32")}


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
    model, x = touching[0], touching[1].clone().requires_grad_()

    def answer():
        return model.model_(x).exp(), model.predict_proba(x), model.model_.log_density(x)

    single, double = answer(), copy.deepcopy(model.model_).double()
    torch.set_float32_matmul_precision("high")
    with RoundedProducts():
        assert not torch.allclose(x @ x.T, (x.double() @ x.double().T).float(), rtol=1e-5)
        answers = answer()
    torch.testing.assert_close(answers, answer(), rtol=0, atol=0)
    torch.testing.assert_close(answers[0], answers[1])
    truths = double(x).exp(), double(x).exp(), double.log_density(x)
    for ours, plain, truth in zip(answers, single, truths, strict=True):
        # Both hold float32's rounding, in different places. TF32's is thousands of times that.
        assert (ours - truth).norm() < 2 * (plain - truth).norm()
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


def test_under_an_allocator_without_statistics_the_drivers_figure_serves(monkeypatch):
    def refuse(device):
        raise RuntimeError("CUDAPluggableAllocator does not yet support getDeviceStats")

    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda _: (10, 100))
    monkeypatch.setattr(torch.cuda, "memory_reserved", refuse)
    assert memory.free_bytes(torch.device("cuda", 1)) == 10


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
