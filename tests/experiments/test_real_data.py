import pytest

from experiments.ecoli_batch.__main__ import study as ecoli
from experiments.yeast_fedbatch.__main__ import study as yeast
from experiments.yeast_soft_sensor.__main__ import scores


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
