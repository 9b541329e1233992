"""Scans of variants, against generalised least squares, refits and known truths."""

import gzip

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scans
import xarray as xr
from click.testing import CliRunner
from helpers import refused
from numpy.testing import assert_allclose, assert_array_equal
from scans import common, fit, inflation, matrix, rare, simulate
from scipy import special, stats

from soapxr._cli.arguments import main
from soapxr._scan.saddlepoint import JointTails, Tails, binned

N = 1500


@pytest.fixture(scope="module")
def study():
    """The first three variants move the level, the slope and the noise."""
    g = common(simulate(N, 0), 60, 0)
    ds = simulate(
        N,
        0,
        effect=lambda own, time: (
            0.6 * g[0, own] + 0.08 * g[1, own] * (time - 5),
            np.exp(0.15 * g[2, own] - 0.1),
        ),
    )
    return ds, fit(ds), g


def assert_alike(found, expected):
    for name in ("estimate", "standard_error", "log_p"):
        assert_allclose(found[name], expected[name], 2e-3, 2e-4)


def calls_of(g):
    """As sgkit has them."""
    calls = np.where(g[:, :, None] < 0, -1, g[:, :, None] > np.arange(2)).astype(np.int8)
    return xr.Dataset(
        {
            "call_genotype": (("variants", "samples", "ploidy"), calls),
            "sample_id": ("samples", np.arange(g.shape[1]).astype(str).astype(object)),
            "variant_contig": ("variants", np.arange(len(g)) // 30),
            "variant_position": ("variants", 100 * np.arange(1, len(g) + 1)),
            "variant_allele": (("variants", "alleles"), np.array([["A", "G"]] * len(g), object)),
            "contig_id": ("contigs", np.array(["chr2", "chrX"], object)),
        }
    )


def test_each_effect_is_found_by_its_own_test(study):
    ds, model, g = study
    found = model.scan(ds, matrix(g))
    assert found.attrs["n_matched"] == N
    for k, (test, truth) in enumerate({"level": 0.6, "slope": 0.08, "variability": 0.3}.items()):
        own = found.sel(test=test)
        assert abs(own["estimate"][k] - truth) < 3 * own["standard_error"][k]
        assert list(np.flatnonzero(own["p_value"] < 1e-5)) == [k]
    assert list(np.flatnonzero(found["p_value"].sel(test="any") < 1e-5)) == [0, 1]
    assert_allclose(np.log(found["p_value"]), found["log_p"])


def test_large_effects_of_a_rare_variant():
    g = np.array([np.arange(N) % 30 == k for k in range(3)])
    ds = simulate(
        N, 0, effect=lambda own, _: (5.0 * g[0, own], np.exp(0.75 * (1.0 * g[1, own] - g[2, own])))
    )
    found = fit(ds, robust=False, variance="pooled").scan(ds, matrix(g)).sel(test="variability")
    assert_allclose(found["estimate"], [0, 1.5, -1.5], atol=0.45)


def test_many_covariates_in_a_small_cohort():
    ds, rng = simulate(250, 0), np.random.default_rng(0)
    ds = ds.assign({f"pc{k}": ("subject", rng.normal(size=250)) for k in range(20)})
    model = fit(ds, formula=f"ancestry + const({' + '.join(f'pc{k}' for k in range(20))})")
    assert_allclose(inflation(model.scan(ds, matrix(common(ds, 5000, 0)))), 1, atol=0.15)


def test_estimates_and_errors_are_those_of_a_refit():
    assert_allclose(list(scans.refit_gaps(3000, 1)), 0, atol=0.05)


@pytest.mark.parametrize("kind", ["skewed", "censored", "binary", "count"])
def test_null_variants_are_uniform_whether_common_or_rare(kind):
    model = fit(ds := simulate(3000, 1, kind), kind)
    found = inflation(model.scan(ds, matrix(common(ds, 4000, 0))))
    assert_allclose(found, [1, 1, 1, 1 if kind == "skewed" else np.nan], atol=0.12)
    p = model.scan(ds, matrix(rare(3000, 20_000, 0, 10)))["p_value"]
    assert ((p < 1e-3).mean("variant") < 2e-3).all()
    assert not (p < 1e-8).any()


def test_without_the_covariate_ancestry_gives_false_hits(study):
    ds, _, g = study
    found = fit(ds, formula=None).scan(ds, matrix(g[3:]))
    assert (found["p_value"].sel(test="level") < 1e-3).sum() > 5


def test_relatives_as_clusters():
    twins = np.arange(2000) // 2
    shared = 2 * np.random.default_rng(1).normal(size=1000)[twins]
    ds = simulate(2000, 0, effect=lambda own, _: (shared[own], 1)).assign(family=("subject", twins))
    x = matrix(np.random.default_rng(2).binomial(2, 0.3, (3000, 1000))[:, twins])
    assert inflation(fit(ds).scan(ds, x))[0] > 1.5
    assert_allclose(inflation(fit(ds, cluster="family").scan(ds, x)), 1, atol=0.15)


def test_weights_give_the_weighted_effect():
    g = common(simulate(N, 0), 1, 0)
    ds = simulate(N, 0, effect=lambda own, _: (g[0, own] * (own % 2), 1))
    ds = ds.assign(w=("subject", 1.0 + 8 * (np.arange(N) % 2)))
    found = fit(ds, weights="w").scan(ds, matrix(g)).sel(test="level")
    assert abs(found["estimate"] - 0.9) < 3 * found["standard_error"] < 0.3


def test_power():
    slope, brief = (scans.power_of(shape, 5000, 20, 0) for shape in scans.SHAPES.values())
    assert slope["slope"] > slope["own"] + 0.2
    assert brief["any"] > brief["slope"] + 0.4


def test_saddlepoints_against_exact_tails():
    scores, count = stats.expon.ppf((np.arange(10**5) + 0.5) / 10**5), 10
    counts = binned(np.ones((3, count), np.float32))
    exact = np.array([1e-2, 1e-4, 1e-6])
    z = (stats.gamma.isf(exact, count) - count) / count**0.5
    assert_allclose(special.ndtr(-Tails.of(scores).normal_scores(counts, z)), exact, 0.2)
    normal = np.random.default_rng(0).normal(size=(10**5, 4))
    z = np.outer([4, 6, 30], [0.5, -0.5, 0.5, 0.5])
    found = JointTails.of(normal).statistics(binned(np.tile(np.float32([1, -1]), (3, 2500))), z)
    assert_allclose(found, [16, 36, 900], 0.02)


def test_a_strong_hit_does_not_underflow():
    g = common(simulate(N, 0), 1, 0)
    ds = simulate(6000, 0, effect=lambda own, _: (3.0 * g[0, own % N], 1))
    found = fit(ds).scan(ds, matrix(np.tile(g, 4))).isel(variant=0)
    assert_allclose(found["estimate"].sel(test="level"), 3, 0.03)
    assert (found["log_p"].sel(test=["level", "any"]) > -1e4).all()
    assert (found["log_p"].sel(test=["level", "any"]) < -800).all()


def test_subjects_are_matched_by_id(study):
    ds, model, g = study
    expected = model.scan(ds.isel(subject=slice(200, None)), matrix(g)[200:])
    strangers = matrix(np.full((60, 9), np.nan)).assign_coords(subject=np.arange(9) + N)
    x = xr.concat([matrix(g)[200:], strangers], "subject")[
        np.random.default_rng(0).permutation(N - 191)
    ]
    found = model.scan(ds, x.assign_coords(subject=x["subject"].astype(str)).T)
    assert (found.attrs["n_matched"], set(found["n"].values)) == (N - 200, {N - 200})
    assert_alike(found, expected)
    assert_alike(model.scan(ds, x.to_pandas().reset_index()), expected)
    with refused("only row numbers"):
        model.scan(ds, pd.DataFrame(g.T))
    with refused("more than once"):
        model.scan(ds, matrix(g)[[0, *range(N)]])
    with refused(r"Only 0 of the 1,500 subjects .*'S0'"):
        model.scan(ds, matrix(g).assign_coords(subject=[f"S{k}" for k in range(N)]))


def test_missing_constant_and_rescaled_variants(study):
    ds, model, g = study
    gaps = matrix(np.where(np.random.default_rng(0).random(g.shape) < 0.1, -1, g).astype(np.int8))
    x = gaps.where(gaps >= 0)
    expected = model.scan(ds, x.fillna(x.mean("subject")))
    dosed = calls_of(0 * g).assign(call_DS=(("variants", "samples"), x.values.T))
    for given in (x, x.astype(float), calls_of(gaps.values.T), dosed):
        assert_alike(found := model.scan(ds, given), expected)
        assert_array_equal(found["n"], x.count("subject"))
        assert_allclose(found["average"], x.mean("subject"), 1e-5)
    with refused("-1 among 0, 1 and 2"):
        model.scan(ds, gaps)
    far = model.scan(ds, 1e9 + 1e-3 * x.astype(float))
    assert_allclose(far["estimate"] / 1e3, expected["estimate"], 0.01, 1e-3)
    useless = np.array([np.zeros(N), np.full(N, 2), np.full(N, np.nan), 3 * ds["ancestry"] + 1])
    assert model.scan(ds, matrix(useless)).to_dataarray().isnull().all()


def test_a_lazy_scan_on_a_cluster_goes_to_zarr(study, client, tmp_path):
    ds, model, g = study
    for k, x in enumerate(
        [
            matrix(g).chunk(subject=400, variant=25),
            calls_of(g).chunk(samples=700, variants=(10, 40, 10)),
        ]
    ):
        found = model.scan(ds.chunk(), x)
        assert isinstance(found["p_value"].data, da.Array)
        found.to_zarr(tmp_path / f"{k}.zarr")
        assert_alike(xr.open_zarr(tmp_path / f"{k}.zarr"), model.scan(ds, matrix(g)))


def test_the_plots_thin_their_points_but_keep_the_hits(study):
    ds, model, g = study
    found = model.scan(ds, calls_of(g))
    assert [x.get_text() for x in found.soap.plot.manhattan().get_xticklabels()] == ["2", "X"]
    logs = np.append(np.log(np.random.default_rng(0).random(10**6)), -1000)
    many = xr.Dataset({"log_p": (("test", "variant"), [logs])}, {"test": ["slope"]})
    for ax in (many.soap.plot.manhattan("slope"), many.soap.plot.qq("slope")):
        heights = np.concatenate([line.get_ydata() for line in ax.lines])
        assert len(heights) < 10**4
        assert_allclose(heights.max(), 1000 / np.log(10))
    assert "inflation 1.00" in ax.get_title()


@pytest.mark.parametrize("source", ["g.bed", "g.zarr"])
def test_the_command_writes_the_catalogs_format(study, source, tmp_path, monkeypatch):
    (ds, model, g), bed = study, pytest.importorskip("bed_reader")
    monkeypatch.chdir(tmp_path)
    g = np.where(np.arange(60)[:, None] == 5, 0, g).astype(np.int8)
    g[0, 0], calls = -127, calls_of(g)
    calls["call_genotype"][0, 0] = -1
    about = {"iid": calls["sample_id"].values, "chromosome": ["2"] * 30 + ["X"] * 30}
    about |= {
        "bp_position": calls["variant_position"].values,
        "allele_1": ["G"] * 60,
        "allele_2": ["A"] * 60,
    }
    bed.to_bed("g.bed", g.T, about)
    calls.to_zarr("g.zarr", zarr_format=2)
    model.save("m.zarr")
    ds.to_zarr("c.zarr")
    expected = model.scan(ds, calls)
    for out in ("r.tsv.gz", "r.zarr"):
        done = CliRunner().invoke(
            main, f"scan m.zarr c.zarr --genotypes {source} --test slope --out {out}"
        )
        assert done.exit_code == 0, done.output
    assert_alike(xr.open_zarr("r.zarr"), expected)
    with gzip.open("r.tsv.gz") as file:
        table = pd.read_csv(file, sep="\t")
    first = "chromosome base_pair_location effect_allele other_allele beta standard_error"
    assert list(table)[:8] == [*first.split(), "effect_allele_frequency", "p_value"]
    assert table.iloc[-1, :4].tolist() == [23, 6000, "G", "A"]
    own = expected.drop_isel(variant=5)
    assert_allclose(table["beta"], own["estimate"].sel(test="slope"), 1e-3, 1e-6)
    assert_allclose(table["level_p_value"], own["p_value"].sel(test="level"), 5e-3)
    assert table["n"][0] == N - 1


def test_what_cannot_be_scanned(study):
    ds, model, g = study
    with refused("x must be a DataArray"):
        model.scan(ds, g)
    with refused(r"model\['y'\].scan"):
        ds.assign(z=ds["y"] + np.sin(ds["time"] * 1e3)).soap.fit(["y", "z"], n_components=1).scan(
            ds, matrix(g)
        )
