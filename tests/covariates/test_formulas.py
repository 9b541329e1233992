"""Formulas, against least squares at each visit, dense generalised least squares and the truth."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import xarray as xr
import zarr
from helpers import refused, warns
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg

import soapxr
from soapxr._covariates.expressions import FUNCTIONS, OPERATORS, parsed
from soapxr._covariates.formula import read_formula
from soapxr._formats import model_store

VISITS = np.array([0.0, 2, 4, 8])
QUICK = {"n_components": 2, "n_basis": 5, "residual_correlation": False, "robust": False}
DRUG, CONTROL = {"arm": "drug"}, {"arm": "control"}
COLUMNS = ["arm", "sex", "age", "site"]


def trial(n=160, seed=0, jitter=0.0):
    """The drug lowers the last value by 5 at age 60, by more in the old, and by 2 more in men."""
    rng = np.random.default_rng(seed)
    drug, male, age = rng.random(n) < 0.5, rng.random(n) < 0.3, rng.normal(60, 10, n).round()
    site, t = rng.integers(0, 4, n), VISITS + rng.uniform(-jitter, jitter, (n, 4))
    y = rng.normal(50, 3, (n, 1)) + rng.normal(0, 0.3, (n, 1)) * t + rng.normal(size=(n, 4))
    y += (drug * (-5 - 0.2 * (age - 60) - 2 * male))[:, None] * t / 8
    y += (2.0 * site + 0.01 * (age - 60) ** 2)[:, None]
    own = {"arm": np.where(drug, "drug", "control"), "sex": np.where(male, "m", "f"), "age": age}
    own |= {"site": np.char.add("s", site.astype(str)), "subject": np.arange(n)}
    rows = {name: np.repeat(column, 4) for name, column in own.items()}
    return pd.DataFrame(rows | {"time": t.ravel(), "value": y.ravel()})


def cohort(table, **options):
    return soapxr.from_dataframe(table, **{"covariates": COLUMNS} | options)


def fitted(table, formula, **options):
    return cohort(table).soap.fit(formula=formula, **QUICK | options)


@pytest.fixture(scope="module")
def complete():
    return trial()


@pytest.fixture(scope="module")
def crossed(complete):
    return fitted(complete, "arm * sex + arm * age + I(age**2) + const(site)")


@pytest.mark.parametrize(
    ("formula", "theirs"),
    [
        ("arm * sex + arm * age + I(age**2)", None),
        ("arm + arm:sex + log(age)", "arm * sex + np.log(age)"),
        ("arm * poly(age, 2)", "arm * (age + I(age**2))"),
        ("arm * bs(age, df=4) + site", None),
        ("(arm + sex + age)**2 + I(age > 65)", None),
    ],
)
def test_with_every_visit_an_adjusted_mean_averages_least_squares(complete, formula, theirs):
    model, last = fitted(complete, formula), complete[complete["time"] == 8]
    peer = smf.ols(f"value ~ {theirs or formula}", last).fit(cov_type="HC2")
    for group in (DRUG, DRUG | {"age": 70}):
        found = model.mean([8], given=group, level=0.95)["estimate"]
        assert_allclose(found, peer.predict(last.assign(**group)).mean(), atol=0.02)
    both = pd.concat([last.assign(**DRUG), last.assign(**CONTROL)])
    rows = smf.ols(f"value ~ {theirs or formula}", both).exog
    expected = peer.t_test(np.subtract(*np.split(rows, 2)).mean(axis=0))
    found = model.contrast(DRUG, CONTROL, [8])
    assert_allclose(found["estimate"], expected.effect, atol=0.02)
    assert_allclose(found["standard_error"], expected.sd[0], rtol=0.02)


def test_a_constant_effect_is_that_of_generalised_least_squares():
    table = trial().sample(frac=0.8, random_state=0).sort_values(["subject", "time"])
    model = fitted(table, "arm + const(site + age)")
    covariance = model.covariance(VISITS).values + model.noise_variance * np.eye(4)
    visits = table.groupby("subject")["time"].apply(lambda t: np.searchsorted(VISITS, t))
    sigma = linalg.block_diag(*(covariance[np.ix_(own, own)] for own in visits))
    peer = smf.gls("value ~ C(time) + C(time):arm + site + age", table, sigma=sigma).fit().params
    found = model.contrast(DRUG, CONTROL)["estimate"]
    assert_allclose(found, peer.filter(like=":arm"), atol=5e-3)
    found = model.contrast({"site": "s3"}, {"site": "s0"})["estimate"]
    assert_allclose(found, peer["site[T.s3]"], atol=5e-3)
    smooth = model.effects(VISITS)["estimate"].sel(term="site[s3]")
    assert np.ptp(smooth.values) < 1e-9
    assert_allclose(smooth, peer["site[T.s3]"], atol=0.05)


def test_each_term_has_a_test(crossed):
    tests = crossed.tests()
    names = ["arm", "sex", "age", "I(age ** 2)", "const(site)", "arm:sex", "arm:age"]
    assert list(tests.index) == names
    assert list(tests["df"]) == [1, 1, 1, 1, 3, 1, 1]
    assert (tests["p_value"].drop(["sex", "arm:sex"]) < 1e-3).all()


@pytest.mark.parametrize("jitter", [0, 0.9])
def test_no_result_depends_on_the_coding(jitter):
    table, formula = trial(100, 1, jitter), "arm * site + arm * age + I(age**2)"
    recoded = cohort(
        table.assign(age=(table["age"] - 50) / 10), categories={"arm": ["drug"], "site": ["s2"]}
    )
    first, second = fitted(table, formula), recoded.soap.fit(formula=formula, **QUICK)
    assert_allclose(first.tests()["p_value"], second.tests()["p_value"], rtol=0.01)
    found = first.contrast(DRUG | {"age": 70}, CONTROL | {"age": 70}, VISITS)
    expected = second.contrast(DRUG | {"age": 2}, CONTROL | {"age": 2}, VISITS)
    xr.testing.assert_allclose(found, expected, rtol=0.01, atol=1e-3)
    curves = first.trajectories(cohort(table), VISITS), second.trajectories(recoded, VISITS)
    xr.testing.assert_allclose(*curves, atol=0.01)


def test_main_effects_are_the_covariates(complete):
    plain = cohort(complete).soap.fit(covariates=["arm", "age"], **QUICK)
    model = fitted(complete, "arm + age")
    xr.testing.assert_allclose(model.effects(), plain.effects())
    xr.testing.assert_allclose(model.contrast(DRUG, CONTROL), plain.contrast(DRUG, CONTROL))
    numbered = complete.assign(site=complete["site"].str[1].astype(int))
    found = fitted(numbered, "C(site)").contrast({"site": 3}, {"site": 0})
    expected = fitted(complete, "site").contrast({"site": "s3"}, {"site": "s0"})
    xr.testing.assert_allclose(found, expected)


def test_a_product_computed_by_hand_follows_its_parts(complete):
    table = complete.assign(both=(complete["arm"] == "drug") * complete["age"])
    names = ["arm", "age", "both"]
    model = cohort(table, covariates=names).soap.fit(covariates=names, **QUICK)
    assert "computed_covariate" in [note.code for note in model.notes]
    expected = fitted(complete, "arm * age").contrast(DRUG, CONTROL)["estimate"]
    assert_allclose(model.contrast(DRUG, CONTROL)["estimate"], expected, atol=0.02)


def test_what_if_a_subject_had_other_covariates(complete, crossed):
    ds, own = cohort(complete), complete.iloc[0]
    at = pd.DataFrame({"subject": 0, "time": 8.0, "arm": [None, "drug", "control", "drug"]})
    found = crossed.predict(ds, at.assign(age=[np.nan, np.nan, np.nan, 80]))["estimate"].values
    assert found[0] == found[1 if own["arm"] == "drug" else 2]
    assert found[0] == crossed.predict(ds, at[["subject", "time"]])["estimate"][0]
    others = own[["sex", "site", "age"]].to_dict()
    groups = others | DRUG, others | CONTROL, others | DRUG | {"age": 80}
    means = np.ravel([crossed.mean([8], given=each) for each in groups])
    assert_allclose(found[1:] - found[1], means - means[0], atol=1e-6)


def dosed(n=300):
    """A dose lowers the value by 1, but the sicker take more."""
    rng, t = np.random.default_rng(2), np.arange(6.0)
    sickness, drug = rng.normal(size=(n, 1)), np.arange(n)[:, None] % 2
    dose = 3 + sickness + rng.normal(0, 0.5, (n, 6))
    y = 20 + 4 * sickness + rng.normal(size=(n, 1)) - (1 + drug) * dose + rng.normal(0, 2, (n, 6))
    rows = {"subject": np.repeat(range(n), 6), "time": np.tile(t, n), "value": y.ravel()}
    arm = np.where(drug.repeat(6), "drug", "control")
    return pd.DataFrame(rows | {"dose": dose.ravel(), "arm": arm})


def test_within_gives_the_effect_within_subjects():
    table = dosed().query("arm == 'control'")
    ds = cohort(table, covariates=[], time_varying=["dose"])
    model = ds.soap.fit(formula="const(within(dose))", **QUICK)
    assert list(model.tests().index) == ["const(mean(dose))", "const(within(dose))"]
    found = model.contrast({"dose": 4}, {"dose": 3}, [2]).squeeze()
    peer = smf.ols("value ~ dose + C(time) + C(subject)", table).fit()
    assert abs(found["estimate"] - peer.params["dose"]) < 0.2 * peer.bse["dose"]
    assert_allclose(found["standard_error"], peer.bse["dose"], rtol=0.15)
    mixed = ds.soap.fit(formula="const(dose)", **QUICK).contrast({"dose": 4}, {"dose": 3}, [2])
    assert mixed["estimate"] > peer.params["dose"] + 3 * peer.bse["dose"]


def test_a_changing_covariate_in_an_interaction():
    ds = cohort(dosed(), covariates=["arm"], time_varying=["dose"])
    model = ds.soap.fit(formula="arm + const(within(dose + arm:dose))", **QUICK)
    arms = {"arm": ["control", "drug"]}
    found = model.contrast(arms | {"dose": 4}, arms | {"dose": 3}, over="mean")
    assert (abs(found["estimate"] - [-1, -2]) < 2.5 * found["standard_error"]).all()
    at = pd.DataFrame({"subject": [0, 0, 1, 1], "time": 3.0, "dose": [3, 4, 3, 4]})
    changes = np.diff(model.predict(ds, at)["estimate"])[::2]
    assert_allclose(changes, found["estimate"], atol=0.1)


def test_lazy_weighted_clustered_censored_and_saved(tmp_path, small_chunks):
    table = trial(120, 3, 0.9)
    table = table.assign(weight=1 + table["subject"] % 3, ward=table["subject"] // 4)
    ds = cohort(table, covariates=[*COLUMNS, "weight", "ward"])
    options = {"weights": "weight", "cluster": "ward", "detection_limits": (46, None)}
    options |= QUICK | {"formula": "arm * cr(age, df=2) + const(site)"}
    model = ds.soap.fit(**options)
    ds.to_zarr(tmp_path / "c.zarr")
    lazy = xr.open_zarr(tmp_path / "c.zarr")
    lazy.soap.fit(**options, block_size=150).save(tmp_path / "m.zarr")
    loaded = soapxr.load_model(tmp_path / "m.zarr")
    groups = DRUG | {"age": 60}, CONTROL | {"age": 60}
    found = loaded.contrast(*groups, [8])
    xr.testing.assert_allclose(found, model.contrast(*groups, [8]), rtol=1e-3)
    assert abs(found["estimate"] + 5.6) < 2.5 * found["standard_error"]
    curves = loaded.trajectories(lazy, VISITS).compute()
    xr.testing.assert_allclose(curves, model.trajectories(ds, VISITS), atol=0.01)
    assert options["formula"] in repr(loaded)


def test_several_variables_classes_and_events(complete):
    rng, subject = np.random.default_rng(0), complete["subject"]
    table = complete.assign(other=complete["value"] + rng.normal(size=len(complete)))
    death = rng.exponential(30, 160)[subject]
    table = table.assign(event_time=np.minimum(death, 8), event=death < 8).query(
        "time <= event_time"
    )
    ds = cohort(table, values=["value", "other"], covariates=[*COLUMNS, "event_time", "event"])
    joint = ds.soap.fit(["value", "other"], formula="arm * age + const(site)", **QUICK)
    found = joint.contrast(DRUG, CONTROL, [8])
    assert (abs(found["estimate"] + 5.6) < 2.5 * found["standard_error"]).all()
    assert joint.tests().loc["other", "p_value"]["arm:age"] < 0.01
    assert joint["value"].subgroups(ds, 2).membership(ds).notnull().all()
    ratios = joint["value"].survival(ds).hazard_ratios()
    assert ((ratios["lower"] < 1) & (ratios["upper"] > 1)).all()


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("arm + agee", "names 'agee'. The cohort has"),
        ("value ~ arm", "lists only the covariates"),
        ("arm + (1 | subject)", "lists only the covariates"),
        ("arm * time", "Leave time out"),
        ("arm - 1", "cannot remove the mean"),
        ("arm + (", "cannot be read"),
        ("age + I(age^2)", r"Write a power as \*\*"),
        ("age + I(2 * age)", r"'age', 'I\(2 \* age\)' follow from one another"),
        ("log(age - 60)", "undefined where age is"),
        ("log(arm)", "arm has levels"),
        ("within(age)", "needs a covariate that changes"),
        ("arm + const(arm)", "both arm and const"),
        ("const(arm) + arm:sex", "depend on the reference level of sex"),
        ("age + arm:age", "Add arm to the formula"),
        ("bs(age)", r"bs\(x, df=n\)"),
        ("sex * I(age > 200)", r"I\(age > 200\)"),
        ("(a + b + c + d + e + f + g + h)**9", "far too many terms"),
        ("arm + .", "Name each covariate"),
        ("I(sex == 'f')", "Only numbers can be compared"),
        (["arm"], "must be text"),
    ],
)
def test_a_formula_that_cannot_be_fitted_names_the_cause(complete, formula, message):
    with refused(message):
        fitted(complete, formula)


def test_an_empty_cell_is_named(complete):
    with refused(r"arm\[drug\]:sex\[m\]"):
        fitted(complete.query("not (arm == 'drug' and sex == 'm')"), "arm * sex")
    with refused(r"arm\[drug\]:sex\[m\]"):
        fitted(complete.query("not (arm == 'control' and sex == 'f')"), "arm * sex")
    with refused("either covariates or formula"):
        fitted(complete, "arm", covariates=["age"])


def test_a_code_for_missing_in_a_changing_covariate_is_named():
    table = dosed()
    weight = (60 + 5 * table["dose"]).where(table.index % 20 > 0, -1)
    with warns("weight is '-1' for 90 of the values"):
        cohort(table.assign(weight=weight), covariates=[], time_varying=["weight"]).soap.fit(
            covariates=["weight"], **QUICK
        )


CODE = [
    "open('{0}', 'w')",
    "I(__import__('pathlib').Path('{0}').touch())",
    "{{open('{0}', 'w')}}",
    "np.save('{0}', age)",
    "bs([open('{0}', 'w') for _ in age], df=4)",
    "C(arm, open('{0}', 'w'))",
    "log(age.__class__.mro())",
    "I((lambda: open('{0}', 'w'))())",
]


@pytest.mark.parametrize("code", CODE)
def test_a_formula_runs_no_code_whether_typed_or_loaded(complete, crossed, code, tmp_path):
    code = code.format(tmp_path / "made")
    with refused("formula|Write|takes one name"):
        fitted(complete, f"arm + {code}")
    crossed.save(tmp_path / "m.zarr")
    group = zarr.open_group(tmp_path / "m.zarr")
    settings, arrays = group.attrs["settings"], {k: x[...] for k, x in group.arrays()}
    settings["design"]["formula"][3]["factors"][0]["expression"] = code
    group.attrs.update(settings=settings, sha256=model_store._digest(settings, arrays))
    with refused("formula"):
        soapxr.load_model(tmp_path / "m.zarr")
    assert [path.name for path in tmp_path.iterdir()] == ["m.zarr"]


NAMES = st.sampled_from(["x", "`y z`", "2", "0.5"])
ARITHMETIC = st.recursive(
    NAMES,
    lambda part: (
        st.builds("({} {} {})".format, part, st.sampled_from(["+", "-", "*", "/", "**"]), part)
        | st.builds("{}({})".format, st.sampled_from(sorted(FUNCTIONS)), part)
    ),
    max_leaves=6,
)


@given(ARITHMETIC)
def test_arithmetic_is_that_of_python(text):
    x, y, found = np.array([0.5, 3]), np.array([2, 1.25]), parsed(text)
    plain = text.replace("`y z`", "y").replace("2)", "2.0)").replace("log2.0", "log2")
    with np.errstate(all="ignore"):
        try:
            expected = eval(plain, FUNCTIONS | {"x": x, "y": y})
        except ArithmeticError:
            return
        value = found.value({"x": x, "y z": y})
    finite = np.isfinite(value)
    assert_allclose(np.where(finite, value, 0), np.where(finite, expected, 0))


PIECES = [*"()[]{}`'\".,:+-*/~|=<>% ", "**", "x", "1", "I(", "C(", "bs(", "const(", "open(", "df="]


@given(st.lists(st.sampled_from(PIECES), max_size=10).map("".join))
def test_any_text_is_arithmetic_or_refused(text):
    def functions(expression):
        if expression.function is not None:
            yield expression.function
            for part in expression.parts:
                yield from functions(part)

    try:
        terms = read_formula(f"x + I(x + 1){text}").terms
    except soapxr.SoapError:
        return
    used = [parsed(f.expression) for term in terms for f in term.factors if f.expression]
    allowed = {*FUNCTIONS.values(), *OPERATORS.values()}
    assert {function for each in used for function in functions(each)} <= allowed
