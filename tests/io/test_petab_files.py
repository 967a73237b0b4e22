import shutil

import jax
import pytest

import bioreactor_jax as bj


@pytest.fixture
def problem(data, tmp_path):
    shutil.copytree(data / "petab_suite/0007", tmp_path, dirs_exist_ok=True, copy_function=shutil.copyfile)
    tmp_path.chmod(0o700)
    return tmp_path / "_0007.yaml"


def edit(problem, name, change, encoding="utf-8"):
    path = problem.with_name(name)
    path.write_text(change(path.read_text()), encoding)


def contents(problem):
    loaded = bj.load_petab(problem)
    return loaded.model.structure, repr(jax.tree.leaves((loaded.model, loaded.experiments)))


def test_tables_saved_by_a_spreadsheet(problem):
    clean = contents(problem)
    edit(problem, "_measurements.tsv", lambda text: "Title\n" + text.replace("\t", ";").replace(".", ","), "utf-16")
    edit(
        problem, "_observables.tsv", lambda text: text.replace("observableTransformation", " OBSERVABLETRANSFORMATION")
    )
    assert contents(problem) == clean


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("_0007.yaml", lambda text: text + "a: &a [1, 1]\nb: [*a, *a]\n", "aliases"),
        ("_0007.yaml", lambda text: text + "a: " + "[" * 10_000, "deep nesting"),
        ("_0007.yaml", lambda text: text + "a: !!python/name:os.getcwd\n", "expected a PEtab"),
        ("_parameters.tsv", lambda text: text + text.splitlines()[1], "listed twice"),
        ("_measurements.tsv", lambda text: text.rstrip() + "\t5\n", "row 3 has a cell in column 5"),
        ("_measurements.tsv", lambda text: text.splitlines()[0], "no rows"),
    ],
)
def test_what_would_be_misread_or_hang_is_refused(problem, name, change, message):
    edit(problem, name, change)
    with pytest.raises(bj.InputError, match=message):
        bj.load_petab(problem)
