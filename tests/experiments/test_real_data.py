import numpy as np
import pytest
from scipy.optimize import curve_fit

import bioreactor_jax as bj
from experiments.cho_workbook.__main__ import study as cho
from experiments.cho_workbook.workbook import TRUTH
from experiments.ecoli_batch.__main__ import study as ecoli
from experiments.plate_reader.__main__ import study as plate
from experiments.yeast_fedbatch.__main__ import study as yeast
from experiments.yeast_feeding.__main__ import LIMIT
from experiments.yeast_feeding.__main__ import study as yeast_feeding
from experiments.yeast_soft_sensor.__main__ import scores
from experiments.yeast_validated.__main__ import study as validated_yeast


@pytest.mark.slow
def test_the_published_ecoli_fits(data, tmp_path):
    rows = ecoli(tmp_path, "--no-report")
    assert len(rows) == 16
    for *_, fitted, published in rows:
        assert fitted == pytest.approx(published, rel=2e-5)


@pytest.mark.slow
def test_yeast_is_fitted_predicted_and_tracked(data, tmp_path):
    squares, *predicted, tracked = yeast(tmp_path, "--no-report").values()
    assert squares == pytest.approx(13.950, abs=1e-3)
    assert predicted == pytest.approx([0.755, 0.477, 0.516], abs=1e-3)
    assert tracked < 0.8


@pytest.mark.slow
@pytest.mark.parametrize("run", ["F4", "F7", "F8"])
@pytest.mark.parametrize(("prior", "most"), [("right", 0.5), ("halved", 1.0), ("doubled", 1.0)])
def test_biomass_from_co2_alone(run, prior, most, data, tmp_path):
    assert scores(run, prior, tmp_path, "--no-report")[0] <= most


@pytest.mark.slow
def test_the_simulated_workbook_gives_back_its_truth(tmp_path):
    result = cho(tmp_path, "--no-report")
    for name, true in TRUTH.items():
        assert result["parameters"][name]["value"] == pytest.approx(true, abs=4.5 * result["parameters"][name]["sd"])
    assert result["warnings"] == [] and min(result["validation"]["r2"].values()) > 0.9


@pytest.mark.slow
def test_yeast_with_its_logs_as_feeds(data, tmp_path):
    """F8 is predicted from F4 and F7, as it is with a constant feed and no base, which adds 2% to the volume."""
    held_out = validated_yeast(tmp_path, "--no-report")["validation"]["runs"]["F8"]["rmse"]
    assert list(held_out.values()) == pytest.approx([0.755, 0.477, 0.516], rel=0.05)


@pytest.mark.slow
def test_the_robust_yeast_feed_keeps_ethanol_low(data, tmp_path):
    kept = {name: plan["kept"][LIMIT]["value"] for name, plan in yeast_feeding(tmp_path, "--no-report").items()}
    # Tuning and scoring each have 4000 draws.
    assert kept["optimal"] == pytest.approx(0.95, abs=4 * (2 * 0.95 * 0.05 / 4000) ** 0.5) and kept["nominal"] < 0.6


@pytest.mark.slow
def test_a_well_of_the_plate_against_the_closed_form(data, tmp_path):
    table = plate(tmp_path, "--no-report").set_index("run")
    assert len(table) == 92
    run = bj.load_experiment(tmp_path / "plate.toml", bj.load_model("growth_with_lag"), run="A2")

    def curve(time, rate, lag, most):
        grown = 1 + np.exp(-rate * lag) * np.expm1(rate * time)
        return 0.01 * grown / (1 + 0.01 / most * (grown - 1))

    values = [0.6, 2, 1]
    for _ in range(30):
        sds = np.hypot(0.005, 0.03 * curve(run.times, *values))
        values = curve_fit(curve, run.times, run.samples["OD"], values, sds)[0]
    np.testing.assert_allclose(table.loc["A2", ["mu_max", "lag", "X_max"]].astype(float), values, rtol=1e-4)
