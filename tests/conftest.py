import pytest
import torch


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="where to fit, such as cuda or mps")


@pytest.fixture
def device(request):
    return torch.device(request.config.getoption("--device"))


@pytest.fixture
def device64(device):
    """The device, for tests that compare with a reference to rounding."""
    if device.type == "mps":
        pytest.skip("MPS has no float64")
    return device
