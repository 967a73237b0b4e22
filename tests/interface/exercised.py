"""The plugin behind `--whole-surface`: a quick test must run each function, method and command in surface.txt.

Only these are wrapped, so nothing else is slowed. A call counts if it returns, in a test that is neither long nor slow,
and does not need the published data sets. The verdict is therefore the same with those and without.
"""

import functools
import inspect
import sys
from pathlib import Path

import pytest

import bioreactor_jax as bj
from bioreactor_jax.controllers.contract import Controller
from bioreactor_jax.filters.contract import Estimator

CONTRACTS = {"any estimator": Estimator, "any controller": Controller}


def promised():
    lines = Path(__file__).with_name("surface.txt").read_text("utf-8").splitlines()
    commands = {" ".join(line.split()[:2]) for line in lines if line.startswith("bioreactor ")}
    return sorted(commands | {line.partition("(")[0] for line in lines if "(" in line})


def family(kind):
    return [kind, *(found for child in kind.__subclasses__() for found in family(child))]


def places(entry):
    """The modules or classes through which an entry is reached, each with its name there."""
    if entry.startswith("bioreactor "):
        return [(sys.modules[f"bioreactor_jax.cli.{entry.split()[1]}"], "run")]
    contract, _, method = entry.partition(": ")
    if method:
        return [(kind, method) for kind in family(CONTRACTS[contract]) if method in vars(kind)]
    *path, name = entry.split(".")
    owner = functools.reduce(getattr, path, bj)
    return [(member, "__init__") if inspect.isclass(member := getattr(owner, name)) else (owner, name)]


class WholeSurface:
    def __init__(self):
        self.recent, self.exercised, self.missing = set(), set(), []
        self.patches = pytest.MonkeyPatch()

    def pytest_sessionstart(self):
        import bioreactor_jax.cli  # noqa: F401

        modules = [module for name, module in sys.modules.items() if name.partition(".")[0] == "bioreactor_jax"]
        for entry in promised():
            for owner, name in places(entry):
                if inspect.isclass(owner):
                    # An inherited method counts for each class apart, as it may work for one and fail for another.
                    definer = next(base for base in owner.__mro__ if name in vars(base))
                    self.patches.setattr(definer, name, self.recording(vars(definer)[name], entry, owner))
                    continue
                function = getattr(owner, name)
                wrapper = self.recording(function, entry)
                for module in modules:
                    for alias in [alias for alias, value in vars(module).items() if value is function]:
                        self.patches.setattr(module, alias, wrapper)

    def recording(self, function, entry, kind=None):
        @functools.wraps(function)
        def wrapper(*arguments, **keywords):
            __tracebackhide__ = True
            result = function(*arguments, **keywords)
            if kind is None or isinstance(arguments[0], kind):
                self.recent.add(entry)
            return result

        return wrapper

    @pytest.hookimpl(tryfirst=True)
    def pytest_runtest_setup(self):
        self.recent.clear()

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_makereport(self, item):
        report = yield
        quick = not any(map(item.get_closest_marker, ("long", "slow")))
        if report.when == "call" and quick and "data" not in item.fixturenames:
            report.exercised = sorted(self.recent)  # The report carries it from a worker to the main process.
        return report

    def pytest_runtest_logreport(self, report):
        if report.passed:
            self.exercised.update(getattr(report, "exercised", ()))

    def pytest_sessionfinish(self, session):
        self.patches.undo()
        ran_all = session.exitstatus == pytest.ExitCode.OK and not session.config.option.collectonly
        if ran_all and not hasattr(session.config, "workerinput"):
            self.missing = [entry for entry in promised() if entry not in self.exercised]
            if self.missing:
                session.exitstatus = pytest.ExitCode.TESTS_FAILED

    def pytest_terminal_summary(self, terminalreporter):
        if self.missing:
            terminalreporter.section("FAILED: in surface.txt, but run by no quick test", red=True)
            terminalreporter.line("\n".join(self.missing))
