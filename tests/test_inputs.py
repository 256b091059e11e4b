"""Rows get in as people hold them, and an ambiguous form is refused by its cause."""

from dataclasses import replace
from importlib.metadata import version

import datasets
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
import torch
from samples import ari, blobs
from torch.utils.data import DataLoader, Subset, TensorDataset

import smlsom_torch
from smlsom_torch import SMLSOMTorch
from smlsom_torch.core import numerics
from smlsom_torch.data import columns
from smlsom_torch.data.ranks import Ranks
from smlsom_torch.data.rows import read_rows

X, Y = blobs((50,) * 3, d=6)
ROWS, TARGETS = torch.from_numpy(X), torch.from_numpy(Y)


def dataset(rows=X):
    return datasets.Dataset.from_dict({"id": range(len(rows)), "embedding": rows})


def fixed_size_lists():
    return pa.FixedSizeListArray.from_arrays(pa.array(X.ravel()), X.shape[1])


def records(**entries):
    return [{name: values[i] for name, values in entries.items()} for i in range(len(X))]


def read(data, support="real"):
    return read_rows(data, None, support, None, Ranks())


GIVE_NUMPY = {
    **{
        f"datasets, {kind}": lambda kind=kind: dataset().with_format(kind)["embedding"]
        for kind in (None, "numpy", "torch", "arrow", "pandas")
    },
    "datasets, reordered": lambda: dataset(X[::-1]).select(range(149, -1, -1))["embedding"],
    "pandas lists": lambda: pd.Series(X.tolist(), index=range(150, 0, -1)),
    "pandas arrays": lambda: pd.Series(list(X)),
    "pandas tensors": lambda: pd.Series(list(ROWS.clone().requires_grad_())),
    "pandas on Arrow": lambda: fixed_size_lists().to_pandas(types_mapper=pd.ArrowDtype),
    "frame of one column": lambda: pd.DataFrame({"embedding": list(X)}),
    "polars lists": lambda: pl.Series(X.tolist()),
    "polars arrays": lambda: pl.Series(X),
    "polars frame of one column": lambda: pl.DataFrame({"embedding": X}),
    "Arrow lists": lambda: pa.array(X.tolist(), pa.large_list(pa.float32())),
    "Arrow slices": lambda: pa.chunked_array([fixed_size_lists()[:7], fixed_size_lists()[7:]]),
    "Arrow table": lambda: pa.table(dict(zip("abcdef", X.T, strict=True))),
    "list of dictionaries": lambda: [{"x": part, "text": ["a"] * 50} for part in np.split(X, 3)],
    "dictionaries of lists": lambda: [{"x": part.tolist()} for part in np.split(X, 3)],
}
GIVE_TENSORS = {
    "TensorDataset": lambda: TensorDataset(ROWS),
    "TensorDataset with targets": lambda: TensorDataset(ROWS, TARGETS.float()),
    "TensorDataset with ids first": lambda: TensorDataset(TARGETS, ROWS),
    "Subset": lambda: Subset(TensorDataset(ROWS.flip(0), TARGETS), range(149, -1, -1)),
    "loader of dictionaries": lambda: DataLoader(
        records(mask=ROWS > 0, weight=X[:, 0], text=["a"] * 150, embedding=ROWS), 64
    ),
    "loader of (dictionary, target)": lambda: DataLoader(
        list(zip(records(embedding=ROWS), Y, strict=True)), 64
    ),
    # As many rows in a batch as columns, so only the values show if it is read transposed.
    "loader of an unformatted dataset": lambda: DataLoader(dataset(), 6),
    "loader of lists": lambda: DataLoader(X.tolist(), 6),
}


@pytest.fixture(scope="module")
def model():
    return SMLSOMTorch(random_state=0).fit(X)


@pytest.fixture(autouse=True)
def small_slices(monkeypatch):
    monkeypatch.setattr(columns, "_SLICE", 64)


@pytest.mark.parametrize("name", GIVE_NUMPY | GIVE_TENSORS)
def test_every_form_gives_the_same_rows(name, model):
    data = (GIVE_NUMPY | GIVE_TENSORS)[name]()
    np.testing.assert_array_equal(read(data).dense(), X)
    labels = model.predict(data)
    assert isinstance(labels, np.ndarray if name in GIVE_NUMPY else torch.Tensor)
    np.testing.assert_array_equal(labels, model.labels_)


@pytest.mark.parametrize("name", ["datasets, None", "frame of one column", "Subset"])
def test_a_form_serves_a_fit_and_a_later_batch(name, device):
    data = (GIVE_NUMPY | GIVE_TENSORS)[name]()
    model = SMLSOMTorch(device=device, random_state=0).fit(data)
    assert ari(Y, model.labels_) == 1
    assert len(model.partial_fit(data).labels_) == len(X)
    assert not hasattr(model, "feature_names_in_")


def test_stored_types_and_names_are_kept():
    assert read(dataset()["embedding"]).dtype == torch.float32
    assert read(dataset(X.astype(float))["embedding"]).dtype == torch.float64
    assert read([ROWS, ROWS.double()]).dtype == torch.float64
    assert read(GIVE_NUMPY["Arrow table"]()).source.names == list("abcdef")


def with_row(row):
    return [*X[:128].tolist(), row, *X[129:].tolist()]


COLUMNS = [pd.Series, pl.Series, pa.array, lambda rows: dataset(rows)["embedding"]]


@pytest.mark.parametrize("column", COLUMNS)
@pytest.mark.parametrize(
    ("row", "message"),
    [
        ([1.0, 2.0], "row 0 has 6 values, and row 128 has 2"),
        (None, "Row 128 of X is missing"),
        ([1.0, None, 1.0, 1.0, 1.0, 1.0], "row 128, column 1"),
    ],
)
def test_a_bad_cell_is_located(column, row, message):
    with pytest.raises(ValueError, match=message):
        read(column(with_row(row)))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: DataLoader(records(a=ROWS, b=ROWS), 50), r"float matrices, \['a', 'b'\]"),
        (lambda: [{"input_ids": ROWS.long(), "mask": ROWS > 0}], "several integer matrices"),
        (lambda: DataLoader(records(id=Y), 50), r"\['id'\], and none is a matrix"),
        (lambda: DataLoader(TensorDataset(ROWS[:, 0], TARGETS), 50), "several types"),
        (lambda: records(embedding=ROWS), "DataLoader makes batches"),
        (dataset, r"whole dataset, with the columns \['id', 'embedding'\]"),
        (lambda: pd.DataFrame({"text": "a", "e": list(X)}), r"pass X\['e'\] alone"),
        (lambda: pd.Series(["a cat", "a dog"]), "holds text"),
        (lambda: ["a cat", "a dog"], "holds text"),
        (lambda: pd.Series(list(X.reshape(-1, 2, 3))), "Pool"),
        (lambda: dataset()["id"], "must be 2-d"),
        (lambda: dataset().select([])["embedding"], "empty"),
    ],
)
def test_an_ambiguous_form_is_refused(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        SMLSOMTorch().fit(make())


def test_the_version_is_the_installed_one():
    assert smlsom_torch.__version__ == version("smlsom_torch")


def wide_matrix(n_rows=2000, n_columns=10**9):
    """Return rows of up to 20 entries, unsorted and with repeats, that no memory holds dense."""
    rng = np.random.default_rng(0)
    starts = np.r_[0, rng.integers(21, size=n_rows).cumsum()]
    places = rng.integers(50, size=starts[-1]) * (n_columns // 50)
    values = rng.integers(1, 9, size=starts[-1]).astype(np.float32)
    return scipy.sparse.csr_matrix((values, places, starts), (n_rows, n_columns))


def as_scipy(chunk):
    return scipy.sparse.csr_matrix((chunk.values().numpy(), chunk.indices().numpy()), chunk.shape)


@pytest.mark.parametrize("batch_rows", [None, 7, 900])
def test_sparse_rows_come_in_chunks_sized_by_their_entries(batch_rows, monkeypatch):
    monkeypatch.setitem(numerics.CHUNK, "cpu", 2**16)
    matrix, given = wide_matrix(), wide_matrix()
    data = [given[i : i + batch_rows] for i in range(0, 2000, batch_rows)] if batch_rows else given
    rows = replace(read(data), keep_sparse=True)
    np.testing.assert_array_equal(given.indices, matrix.indices)
    chunks = [x for x, _ in rows]
    assert all(x.is_coalesced() and 4 * len(x.values()) <= 2**16 for x in chunks)
    assert 3 < len(chunks) < 10
    matrix.sum_duplicates()
    assert sum(len(x.values()) for x in chunks) == matrix.nnz
    assert not (scipy.sparse.vstack([as_scipy(x) for x in chunks]) != matrix).nnz
    assert rows.magnitude == matrix.data.max()
    index = torch.tensor([1999, 3, 3, 40])
    ((picked, _),) = rows.subset(index)
    assert not (as_scipy(picked) != matrix[index.numpy()]).nnz


def test_a_bad_sparse_entry_is_located():
    matrix = wide_matrix()
    matrix.sum_duplicates()
    entry = matrix.indptr[1500]
    matrix.data[entry] = np.inf
    for data in (matrix, [matrix[:1000], matrix[1000:]]):
        with pytest.raises(ValueError, match=f"1 non-f.* row 1500, column {matrix.indices[entry]}"):
            read(data)


def test_repeated_sparse_entries_are_judged_by_their_sum():
    twice = scipy.sparse.csr_matrix(([1, 1], [2, 2], [0, 2]), (1, 3))
    with pytest.raises(ValueError, match="non-binary"):
        read(twice, "binary")


@pytest.mark.parametrize("width", [40, 100])
def test_narrow_sparse_rows_with_a_far_one_and_many_empty_ones(width, fit):
    rng, y = np.random.default_rng(0), np.arange(300) % 3
    x = rng.normal(size=(300, width)) + 12 * np.eye(3, width)[y]
    x[0], x[1:40] = 100 * x[0], 0
    assert ari(y[40:], fit(scipy.sparse.csr_matrix(x)).labels_[40:]) == 1
