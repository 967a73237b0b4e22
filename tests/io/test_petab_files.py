import shutil

import jax
import libsbml
import pytest

import bioreactor_jax as bj
from tests.io.test_sbml import Builder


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


def test_a_problem_that_needs_no_published_files(tmp_path):
    builder = Builder()
    builder.species("A", InitialConcentration=1)
    builder.add("Parameter", Id="k", Value=1, Constant=True)
    builder.reaction("decay", {"A": 1}, {}, "cell * k * A")
    libsbml.writeSBMLToFile(builder.document, str(tmp_path / "model.xml"))
    tables = {
        "condition": "conditionId\nc0\n",
        "measurement": "observableId,simulationConditionId,time,measurement\na,c0,2,0.4\n",
        "observable": "observableId,observableFormula,noiseFormula\na,A,0.1\n",
        "parameter": "parameterId,parameterScale,lowerBound,upperBound,nominalValue,estimate\nk,lin,0,10,0.5,1\n",
    }
    for kind, text in tables.items():
        (tmp_path / f"{kind}.tsv").write_text(text.replace(",", "\t"))
    named = ", ".join(f"{kind}_files: [{kind}.tsv]" for kind in list(tables)[:3])
    index = f"format_version: 1\nparameter_file: parameter.tsv\nproblems: [{{sbml_files: [model.xml], {named}}}]\n"
    (tmp_path / "problem.yaml").write_text(index)
    loaded = bj.load_petab(tmp_path / "problem.yaml")
    [run] = loaded.experiments
    assert (loaded.free, loaded.model["k"], list(run.times)) == (["k"], 0.5, [2])
    assert [list(readings) for readings in run.samples.values()] == [[0.4]]
