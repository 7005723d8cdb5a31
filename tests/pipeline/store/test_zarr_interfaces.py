"""Tests of drapsweep's Zarr store classes, as Zarr and xarray use them.

`DurableStore` syncs each file before renaming it into place. `CheckedStore` only reads, and raises DamageError if a
chunk that it expects is missing, where Zarr would return fill values. These tests fail if a new release of Zarr
bypasses the methods that those classes override.
"""

import json
import os
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr

from drapsweep.pipeline.store.chunks import CheckedStore, DamageError, DurableStore, open_array
from drapsweep.pipeline.store.location import StoreLocation, ZipLocation
from drapsweep.pipeline.store.saved import open_zarr

STORE = Path("store.zarr")


def files_in(folder):
    return [path for path in folder.rglob("*") if path.is_file()]


def zip_store(folder):
    """Zip the folder's files, with no entries for its folders, and return the location of the zipped store."""
    with zipfile.ZipFile("store.zip", "w") as archive:
        for path in files_in(folder):
            archive.write(path)
    return ZipLocation(Path("store.zip"))


@pytest.fixture
def metadata():
    """Create an array of two chunks that are not written yet, and return its metadata."""
    zarr.create_array(STORE, name="values", shape=(4,), chunks=(2,), dtype="f8", fill_value=np.nan)
    return json.loads((STORE / "values/zarr.json").read_text())


def test_a_chunk_of_fill_values_is_written(metadata):
    open_array(DurableStore(STORE), "values", metadata)[:2] = np.nan
    assert (STORE / "values/c/0").is_file()


def test_an_array_is_opened_without_its_own_metadata_file(metadata):
    (STORE / "values/zarr.json").write_text("{")
    open_array(DurableStore(STORE), "values", metadata)[:] = [1, 2, 3, 4]
    assert open_array(CheckedStore(StoreLocation(STORE)), "values", metadata)[:].tolist() == [1, 2, 3, 4]


def test_equal_metadata_is_parsed_once(metadata):
    first, second = (open_array(CheckedStore(StoreLocation(STORE)), "values", dict(metadata)) for _ in range(2))
    assert first.metadata is second.metadata


@pytest.mark.parametrize("locate", [StoreLocation, zip_store])
def test_a_missing_chunk_is_named_once_it_is_expected(metadata, locate):
    open_array(DurableStore(STORE), "values", metadata)[:2] = 1
    files = CheckedStore(locate(STORE))
    array = open_array(files, "values", metadata)
    np.testing.assert_equal(array[:], [1, 1, np.nan, np.nan])
    files.expected.add("values/c/1")
    for each in (array, pickle.loads(pickle.dumps(array))):
        with pytest.raises(DamageError, match="values/c/1 is missing"):
            each[:]


def test_a_store_for_reading_refuses_to_write(metadata):
    with pytest.raises(ValueError, match="read-only"):
        open_array(CheckedStore(StoreLocation(STORE)), "values", metadata)[:] = 1
    assert not (STORE / "values/c").exists()


@pytest.mark.parametrize("pipeline", ["BatchedCodecPipeline", "FusedCodecPipeline"])
def test_every_file_is_synced_before_it_is_renamed_into_place(monkeypatch, pipeline):
    if not hasattr(zarr.core.codec_pipeline, pipeline):
        pytest.skip("this release of Zarr lacks that pipeline")
    names_when_synced = {}
    fsync = os.fsync

    def record(descriptor):
        fsync(descriptor)
        inode = os.fstat(descriptor).st_ino
        names_when_synced[inode] = [
            entry.name for folder, _, _ in os.walk(STORE) for entry in os.scandir(folder) if entry.inode() == inode
        ]

    monkeypatch.setattr(os, "fsync", record)
    with zarr.config.set({"codec_pipeline.path": f"zarr.core.codec_pipeline.{pipeline}"}):
        # This name implies two groups. Zarr writes them with a different method than the array and its chunk.
        zarr.create_array(DurableStore(STORE), name="inner/values", shape=(2,), dtype="f8")[:] = 1
    assert len(files_in(STORE)) == 4  # the metadata of two groups and of the array, and one chunk
    for path in files_in(STORE):
        (name,) = names_when_synced[path.stat().st_ino]
        assert name.endswith(".partial")


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_xarray_writes_a_new_store_and_will_not_overwrite_it():
    dataset = xr.Dataset({"values": ("x", [1.0, 2.0]), "blank": ("x", [np.nan, np.nan])})
    dataset.to_zarr(DurableStore(STORE))
    xr.testing.assert_identical(xr.open_zarr(STORE, consolidated=True).load(), dataset)
    with pytest.raises(FileExistsError):
        dataset.to_zarr(DurableStore(STORE))


@pytest.mark.parametrize(
    "options", [{"zarr_format": 2}, {"encoding": {"values": {"chunks": (2,), "shards": (4,)}}}], ids=["v2", "sharded"]
)
def test_a_zipped_copy_is_read_without_consolidated_metadata(options):
    dataset = xr.Dataset({"values": ("x", np.arange(1.0, 9.0))})
    dataset.to_zarr(STORE, consolidated=False, **options)
    xr.testing.assert_identical(open_zarr(zip_store(STORE)).isel(x=[2, 3]), dataset.isel(x=[2, 3]))
