"""The accuracy targets, on fewer runs than the examples and benchmarks make."""

import events
import forecasts
import holdout
import joint
import numpy as np
import paper_cd4
import paper_simulation
import pytest

import soapxr

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def psi(reference):
    return paper_simulation.read_components(reference / "simulation_components.csv")


def test_holdout_sets_against_the_best_rival(reference):
    table = holdout.compare(reference)
    assert holdout.geometric_mean(table["ratio"]) <= 0.99
    assert table["ratio"].max() <= 1.15
    random = table.xs("random", level="task")
    assert holdout.geometric_mean(random["curves"]) <= 1
    assert random["curves"].max() <= 1.15
    assert holdout.geometric_mean(random["expansion"]) <= 1.3
    assert table["beyond"].max() <= 0.5
    assert table.groupby("set")["coverage"].mean().between(0.85, 0.95).all()


def test_raw_intensive_care_variables(reference):
    table = forecasts.compare(reference, ["pH", "Weight", "ALT", "SaO2"])
    assert table["mse"].max() <= 1.1
    assert table["moved"].max() <= 0.05
    assert table["coverage"].between(0.85, 0.95).all()


def test_joint_models_against_the_best_joint_peer(reference):
    ratios = joint.compare(reference)["ratio"]
    assert holdout.geometric_mean(ratios) <= 0.98
    assert ratios.max() <= 1.12


def test_risks_against_the_best_rival(reference):
    ratios = np.concatenate([own for _, own in events.brier_ratios()])
    assert holdout.geometric_mean(ratios) <= 0.998
    assert ratios.max() <= 1.12


def test_cd4_forecast(reference):
    ds = paper_cd4.read_cd4(reference / "cd4.csv")
    assert (
        np.median([paper_cd4.forecast(ds, seed, ["shrinkage"])["shrinkage"] for seed in range(20)])
        <= 51
    )


def test_cd4_aic(reference):
    table = paper_cd4.aic_table(paper_cd4.read_cd4(reference / "cd4.csv"))
    for name in ("least_squares", "least_squares, paper's smoothing"):
        assert np.abs(table[name] / table["paper"] - 1).max() <= 0.05


@pytest.mark.parametrize("law", paper_simulation.DEVIATIONS)
def test_the_papers_simulation_never_sticks(psi, law):
    runs = [paper_simulation.replicate(psi, law, seed, ["shrinkage"]) for seed in range(50)]
    truth, ours = (np.array([run.iloc[k]["impe"] for run in runs]) for k in (0, 1))
    assert ours.mean() <= 1.10 * truth.mean()
    assert (ours / truth).max() <= 1.5
    assert max(run.iloc[1]["imse2"] for run in runs) < 0.02
    assert sum(run.iloc[1]["n_components"] == 2 for run in runs) >= 45
    assert 0.86 <= np.mean([run.iloc[1]["coverage"] for run in runs]) <= 0.94


def test_least_squares_on_the_papers_simulation_never_sticks(psi):
    runs = [
        paper_simulation.replicate(psi, "gaussian", seed, ["least_squares"]).iloc[1]
        for seed in range(50)
    ]
    assert np.median([run["impe"] for run in runs]) <= 200
    assert max(run["imse2"] for run in runs) < 0.02


@pytest.mark.parametrize("law", ["gaussian", "gamma"])
def test_bands_and_intervals_cover_new_subjects(method, law):
    train, test = (soapxr.datasets.simulate(1000, seed, scores=law).compute() for seed in (0, 1))
    model = train.soap.fit(method=method, n_components=3, domain=(0, 1))
    truth, table = soapxr.datasets.true_trajectories(test), test.soap.to_dataframe()
    held = table.groupby("subject").sample(1, random_state=0)
    history = soapxr.from_dataframe(table.assign(value=table["value"].drop(held.index)))
    for level in (0.5, 0.9):
        bands = model.trajectories(test, level=level)
        intervals = model.predict(history, held, level=level)
        for found, value in [(bands, truth), (intervals, held["value"].values)]:
            inside = (found["lower"] < value) & (value < found["upper"])
            assert float(inside.mean()) == pytest.approx(level, abs=0.04)
