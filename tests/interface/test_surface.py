"""The public names, signatures and flags are a promise. To add to them, rewrite the list:

python -m tests.interface.test_surface > tests/interface/surface.txt
"""

import inspect
from importlib import resources
from pathlib import Path

import bioreactor_jax as bj
from bioreactor_jax.cli import build_parser
from bioreactor_jax.controllers.contract import Controller
from bioreactor_jax.filters.contract import Estimator

# Members that the library's own layers share, and that may change.
INTERNAL = {
    *("tree_flatten", "tree_flatten_with_keys", "tree_unflatten", "announce", "structure"),
    *("bind", "unused_name", "resolve", "applied_to", "problem", "point", "misfit", "cautions", "lost"),
    *("up_to_date", "loose", "packs", "packed", "varied", "for_random_paths"),
    *("blind", "networks"),
}


def public(namespace=bj, prefix=""):
    for name in namespace.__all__:
        member = getattr(namespace, name)
        yield from public(member, f"{name}.") if inspect.ismodule(member) else [(prefix + name, member)]


def signature(function):
    plain = [own.replace(annotation=own.empty) for own in inspect.signature(function).parameters.values()]
    return str(inspect.Signature([own for own in plain if own.name != "self"]))


def members(kind):
    own = [base for base in kind.__mro__ if base.__module__.startswith("bioreactor_jax")]
    names = {name for base in own for name in (*vars(base), *inspect.get_annotations(base))}
    return {name: getattr(kind, name, None) for name in sorted(names - INTERNAL) if not name.startswith("_")}


def surface():
    for name, member in public():
        built_by_users = inspect.isfunction(member) or member in (bj.Model, bj.Experiment, bj.filters.StateSpace)
        yield name + (signature(member) if built_by_users else "")
        for title, own in members(member).items() if inspect.isclass(member) else ():
            yield f"{name}.{title}{signature(own) if inspect.isfunction(own) else ''}"
    for kind in (Estimator, Controller):
        yield from (f"any {kind.__name__.lower()}: {own.__name__}{signature(own)}" for own in (kind.init, kind.step))
    for command, parser in build_parser()._subparsers._group_actions[0].choices.items():
        for action in parser._actions[1:]:
            choices = f" {{{', '.join(action.choices)}}}" if action.choices else ""
            yield f"bioreactor {command} {' '.join(action.option_strings) or action.metavar}{choices}"


def test_the_surface_is_the_one_promised():
    assert list(surface()) == Path(__file__).with_name("surface.txt").read_text("utf-8").splitlines()


def test_all_that_is_public_is_documented_and_typed():
    functions = dict(public())
    for name, kind in public():
        functions |= (
            {f"{name}.{title}": own for title, own in members(kind).items() if inspect.isfunction(own)}
            if inspect.isclass(kind)
            else {}
        )
    assert [name for name, own in functions.items() if not inspect.getdoc(own)] == []
    assert resources.files(bj).joinpath("py.typed").is_file()


if __name__ == "__main__":
    print(*surface(), sep="\n")
