import pytest

import soapxr


@pytest.fixture(params=["frame", "csv"])
def reader(request, tmp_path):
    """Reads a data frame as it is, or from a file. A test may ask for "ingest", through a store."""

    def read(table, **options):
        if request.param == "frame":
            return soapxr.from_dataframe(table, **options)
        table.to_csv(tmp_path / "table.csv", index=False)
        if "subject_table" in options:
            options["subject_table"].to_csv(tmp_path / "subjects.csv", index=False, sep=";")
            options["subject_table"] = tmp_path / "subjects.csv"
        if request.param == "csv":
            return soapxr.read_table(tmp_path / "table.csv", **options)
        store = tmp_path / "table.zarr"
        return soapxr.ingest(tmp_path / "table.csv", store, overwrite=True, **options).compute()

    return read
