import gc

import pytest
import torch


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="where to fit: cpu, cuda, mps or sim")


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """The frameworks' imports make millions of objects, which no collection need ever visit."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


@pytest.fixture
def device(request):
    """Where to fit. ``sim`` is the pretend accelerator of ``sim_device``."""
    name = request.config.getoption("--device")
    if name != "sim":
        yield torch.device(name)
        return
    from sim_device import simulated_device

    with simulated_device() as (simulated, _):
        yield simulated


@pytest.fixture
def device64(device):
    """The device, for tests that compare with a reference to rounding."""
    if device.type == "mps":
        pytest.skip("MPS has no float64")
    return device


@pytest.fixture
def real_device(device):
    """The device, for tests that need autograd, a compiler or autocast on it."""
    if device.type == "sim":
        pytest.skip("the simulated device only holds and computes values")
    return device


@pytest.fixture
def set_budget(monkeypatch):
    """Set ``CHUNK`` or ``BLOCK`` for every kind of device, and so for the one under test."""

    def set_budget(budget, size):
        for place in budget:
            monkeypatch.setitem(budget, place, size)

    return set_budget


@pytest.fixture
def fit(device):
    """Fit a seeded estimator on the device."""
    from smlsom_torch import SMLSOMTorch

    def fit(x, *, known=None, sample_weight=None, **arguments):
        model = SMLSOMTorch(**{"device": device, "random_state": 0, **arguments})
        return model.fit(x, sample_weight=sample_weight, known=known)

    return fit
