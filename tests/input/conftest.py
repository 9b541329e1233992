import pytest

import soapxr


@pytest.fixture(params=["frame", "csv", "ingest"])
def reader(request, tmp_path):
    """Reads a data frame as it is, from a file, or through a store."""

    def read(table, **options):
        if request.param == "frame":
            return soapxr.from_dataframe(table, **options)
        table.to_csv(tmp_path / "table.csv", index=False)
        if request.param == "csv":
            return soapxr.read_table(tmp_path / "table.csv", **options)
        store = tmp_path / "table.zarr"
        return soapxr.ingest(tmp_path / "table.csv", store, overwrite=True, **options).compute()

    return read
