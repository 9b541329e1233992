"""A scan as a table in the GWAS Catalog's format for summary statistics, GWAS-SSF."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from soapxr._errors import SoapError, listing

ROWS = 2**18
_NEEDED = ["chromosome", "position", "effect_allele", "other_allele"]
_NUMBERS = {"X": "23", "XY": "23", "Y": "24", "M": "25", "MT": "25"}


def catalog_tables(result: xr.Dataset, test: str) -> Iterator[pd.DataFrame]:
    """The format's own columns hold that test, and further ones the others."""
    if absent := [name for name in _NEEDED if name not in result.coords]:
        raise SoapError(f"The genotypes have no {listing(absent)}. Write the result to .zarr.")
    chunk = result.chunksizes.get("variant", [1])[0] or 1
    step = chunk * max(ROWS // chunk, 1)
    for start in range(0, max(result.sizes["variant"], 1), step):
        part = result.isel(variant=slice(start, start + step)).compute()
        yield _table(part.isel(variant=part["log_p"].sel(test=test).notnull().values), test)


def _table(part: xr.Dataset, test: str) -> pd.DataFrame:
    def texts(name: str) -> pd.Series:
        return pd.Series(part[name].values, dtype=object).astype(str)

    def columns(name: str) -> dict[str, np.ndarray]:
        own = part.sel(test=name)
        return {"beta": own["estimate"].values, "standard_error": own["standard_error"].values}

    chromosome = texts("chromosome").str.upper().str.removeprefix("CHR")
    table = {
        "chromosome": chromosome.replace(_NUMBERS),
        "base_pair_location": part["position"].values.astype(int),
    }
    table |= {name: texts(name) for name in _NEEDED[2:]} | columns(test)
    table |= {"effect_allele_frequency": part["average"].values / 2}
    table |= {"p_value": _written(part["log_p"].sel(test=test).values)}
    if "variant_id" in part.coords:
        table["rsid"] = (ids := texts("variant_id")).where(ids.str.fullmatch(r"rs\d+"))
    table["n"] = part["n"].values
    for other in (name for name in part["test"].values if name != test):
        table |= {f"{other}_{name}": x for name, x in columns(other).items() if other != "any"}
        table[f"{other}_p_value"] = _written(part["log_p"].sel(test=other).values)
    return pd.DataFrame(table)


def _written(logs: np.ndarray) -> list[str | None]:
    """Also below the smallest float."""
    powers = np.floor(decades := logs / np.log(10))
    pairs = zip((10 ** (decades - powers)).tolist(), powers.tolist(), strict=True)
    return [f"{digits:.4f}e{power:.0f}" if digits == digits else None for digits, power in pairs]
