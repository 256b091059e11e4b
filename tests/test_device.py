"""Placement and host waits, on a simulated device without float64."""

import mps_table
import pytest
from samples import run_main


@pytest.fixture(scope="module")
def report():
    return run_main("on_sim_device")


def test_every_fit_finds_its_clusters(report):
    assert len(report["fits"]) == 13
    for name, fit in report["fits"].items():
        assert fit["ari"] > 0.95, name


def test_a_map_that_shrinks_in_cycles_waits_at_most_thirty_times_in_each(report):
    for name, fit in report["fits"].items():
        assert name in ("auto", "auto, joined", "auto, groups") or fit["waits"] <= 30, name


def test_the_waits_of_a_tree_follow_its_rounds_and_not_its_rows(report):
    few_rows, many = report["trees"]
    assert many < 1.5 * few_rows


def test_waits_do_not_grow_with_the_steps_of_a_sweep(report):
    two_steps, two_hundred = report["sweeps"]
    assert two_hundred == two_steps


def test_host_rows_cost_one_upload_a_chunk(report):
    assert report["uploads"] == [1, 7]


@pytest.fixture(scope="module")
def calls():
    return run_main("public_paths")


@pytest.mark.parametrize(
    "path", ["estimators", "steering", "inputs", "callbacks", "plots", "gradients"]
)
def test_a_public_path_runs_with_an_accelerator_as_default_and_on_mps_kernels(path, calls):
    assert len(calls[path]) > 30
    assert mps_table.faults(calls[path]) == []


def test_the_check_of_kernels_knows_a_fault():
    sound = [("add.Tensor", "", "int64"), ("topk", "", "float32"), ("view", "", "bool")]
    faulty = [("take", "", "float32"), ("topk", "", "int64"), ("_linalg_eigh", "", "float32")]
    assert mps_table.faults(sound) == []
    assert len(mps_table.faults(faulty)) == 3
