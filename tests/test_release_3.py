"""Whatever format 3 holds opens whole, and answers as ``formats/write_3.py`` recorded."""

import gzip
import pickle

import numpy as np
import pytest
from formats.write_2 import answers
from formats.write_3 import CASES, FOLDER

from smlsom_torch import SMLSOMTorch
from smlsom_torch.model.parts import PARTS


def opened(file, device):
    if file.suffix == ".gz":
        return pickle.loads(gzip.decompress(file.read_bytes()))
    return SMLSOMTorch.load(file, device=device)


@pytest.mark.parametrize("file", sorted(FOLDER.glob("*.p*")), ids=lambda file: file.name)
def test_an_estimator_answers_as_it_did_and_takes_another_batch(file, device):
    name = file.name.partition(".")[0]
    model, (x, _) = opened(file, device), CASES[name][0]
    with np.load(FOLDER / f"{name}.npz") as then:
        for key, found in answers(model, then["x"]).items():
            np.testing.assert_allclose(found, then[key], rtol=1e-4, atol=2e-4, err_msg=key)
    before = model.predict(x)
    ids = model.cluster_ids_[before]
    after = model.partial_fit(x[:5]).predict(x)
    assert np.mean((model.cluster_ids_[after] == ids)[(before >= 0) & (after >= 0)]) > 0.95


def test_the_files_hold_every_part_that_a_map_can_have():
    maps = [SMLSOMTorch.load(FOLDER / f"{name}.pt").model_ for name in CASES]
    assert all(any(getattr(each, part) is not None for each in maps) for part in PARTS)
