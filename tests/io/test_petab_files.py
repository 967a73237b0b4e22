import shutil

import jax
import libsbml
import numpy as np
import pytest
from scipy import stats

import bioreactor_jax as bj
from experiments.common import bioreactor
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


@pytest.mark.long
def test_priors_laplace_noise_steady_states_and_a_condition_that_names_a_species(tmp_path):
    sbml = Builder()
    sbml.species("A", InitialAmount=3, HasOnlySubstanceUnits=True)
    for key in ("supply", "k"):
        sbml.add("Parameter", Id=key, Value=1, Constant=True)
    sbml.reaction("in", {}, {"A": 1}, "supply")
    sbml.reaction("out", {"A": 1}, {}, "k * A")
    libsbml.writeSBMLToFile(sbml.document, str(tmp_path / "model.xml"))
    tables = {
        "parameter": [
            "parameterId parameterScale lowerBound upperBound nominalValue estimate objectivePriorType "
            "objectivePriorParameters",
            "k log10 0.01 100 2 1 parameterScaleNormal 0;0.5",
        ],
        "condition": ["conditionId supply", "low 1", "named A"],
        "observable": [
            "observableId observableFormula noiseFormula observableTransformation noiseDistribution",
            "plain log(A,2) 0.2 lin laplace",
            "scaled A 0.1 log10 laplace",
        ],
        "measurement": [
            "observableId preequilibrationConditionId simulationConditionId time measurement",
            *("plain  named 1 0.7", "scaled  low inf 0.6", "scaled low named inf 1.4"),
        ],
    }
    for kind, rows in tables.items():
        (tmp_path / f"{kind}.tsv").write_text("\n".join(rows).replace(" ", "\t") + "\n")
    listed = ", ".join(f"{kind}_files: [{kind}.tsv]" for kind in list(tables)[1:])
    (tmp_path / "problem.yaml").write_text(
        f"format_version: 1\nparameter_file: parameter.tsv\nproblems: [{{sbml_files: [model.xml], {listed}}}]\n"
    )
    result = bioreactor("fit", tmp_path / "problem.yaml", "--evaluate", "--no-report", out=tmp_path / "out")
    expected = stats.laplace.logpdf(0.7, np.log2(1.5 + 1.5 * np.exp(-2)), 0.2)
    for reading, steady in ((0.6, 0.5), (1.4, 1.5)):
        expected += stats.laplace.logpdf(np.log10(reading), np.log10(steady), 0.1) - np.log(reading * np.log(10))
    assert result["log_likelihood"] == pytest.approx(expected, abs=1e-5)
    assert result["log_prior"] == pytest.approx(stats.norm.logpdf(np.log10(2), 0, 0.5))
