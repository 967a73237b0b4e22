import jax
import pytest

import bioreactor_jax as bj
from bioreactor_jax import catalog
from bioreactor_jax.model.checks import check_start
from tests.models import monod


@pytest.mark.parametrize("name", catalog.names())
def test_catalog_models_are_sound_and_survive_saving(name, tmp_path):
    model = bj.load_model(name)
    check_start(model)
    bj.save_model(model, tmp_path / "saved.toml")
    again = bj.load_model(tmp_path / "saved.toml")
    assert again.declaration() == model.declaration()
    assert again.structure.channels == model.structure.channels


def test_awkward_text_and_all_digits_survive_saving(tmp_path):
    model = monod(name='a "b"\n\\', sensors={"OD 600 é": {"measures": "X"}, "S": {}}).set(Ks=1 / 3)
    bj.save_model(model, tmp_path / "saved.toml")
    assert jax.tree.flatten(bj.load_model(tmp_path / "saved.toml")) == jax.tree.flatten(model)


def test_a_python_rate_cannot_be_saved(tmp_path):
    with pytest.raises(bj.InputError, match=r"\[expressions\] a.*Python functions"):
        bj.save_model(monod(expressions={"a": lambda X: X}), tmp_path / "saved.toml")
    assert not list(tmp_path.iterdir())
