"""A file opens whatever torch's serialization settings are, or is refused by its cause."""

import zipfile

import pytest
import torch
from torch.utils.serialization import config

from smlsom_torch.estimator import files

VALUES = torch.arange(1.0, 200.0)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.pt"


@pytest.mark.parametrize("setting", [("save.compute_crc32", False), ("load.mmap", True)])
def test_a_file_opens_under_the_programs_settings(setting, path):
    with config.patch(*setting):
        files.write({"values": VALUES}, path)
        assert torch.equal(files.read(path)["values"], VALUES)


def test_any_wrong_byte_in_the_directory_is_harmless_or_named(path):
    files.write({"values": VALUES}, path)
    whole, messages = path.read_bytes(), []
    with zipfile.ZipFile(path) as archive:
        directory = range(archive.start_dir, len(whole))
    for place in directory:
        for bits in (0x01, 0x08, 0xFF):
            spoiled = bytearray(whole)
            spoiled[place] ^= bits
            path.write_bytes(spoiled)
            try:
                assert torch.equal(files.read(path)["values"], VALUES)
            except ValueError as error:
                messages.append(str(error))
    assert set(messages) == {str(files.damaged(path)), str(files.foreign(path))}


def test_sparse_indices_out_of_bounds_are_refused(path):
    def write(column):
        rows = torch.sparse_coo_tensor([[0], [column]], [1.0], (2, 3), check_invariants=False)
        files.write({"replay": [rows]}, path)

    write(2)
    assert files.read(path)["replay"][0].to_dense()[0, 2] == 1
    write(3)
    with pytest.raises(ValueError, match="foreign"):
        files.read(path)
