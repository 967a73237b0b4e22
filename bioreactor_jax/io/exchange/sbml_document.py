"""Read an SBML file into a flat document of Level 2 or 3. An unsupported feature is refused by name."""

import functools
import re
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any
from xml.parsers import expat

from bioreactor_jax.errors import InputError, located, optional_module
from bioreactor_jax.model.limits import MAX_ENTRIES, check_counts
from bioreactor_jax.storage import files

if TYPE_CHECKING:
    from libsbml import SBMLDocument

MAX_NESTING = 2000
MAX_OPERANDS = 5000
MAX_SUBMODEL_DEPTH = 20

_PACKAGE = re.compile(r"http://www\.sbml\.org/sbml/level3/version\d+/(?!core)(\w+)/\S* (\w+)")
_DECORATIVE_PACKAGES = ("layout", "render", "groups")
# Without these elements and attributes, the flux balance package only describes the chemistry.
_OF_FLUX_BALANCE = ("objective", "fluxBound", "lowerFluxBound", "upperFluxBound")


def sbml_module() -> ModuleType:
    return optional_module("libsbml", "sbml", "Reading SBML")


def read_document(text: str, path: Path | None = None) -> "SBMLDocument":
    """Parse SBML and flatten its submodels, whose files are looked for beside `path`."""
    document, packages = _parsed(text)
    if "comp" in packages:
        _flatten(document, path)
    if document.getLevel() == 1 and not document.setLevelAndVersion(2, 4, False):
        raise InputError(f"this file of SBML Level 1 could not be converted: {_first_error(document)}")
    model = document.getModel()
    if fast := [
        f"the fast reaction '{r.getId()}'" for r in model.getListOfReactions() if r.isSetFast() and r.getFast()
    ]:
        raise InputError(f"not supported: {'; '.join(fast[:10])}.")
    for section in ("species", "reactions", "parameters"):
        with located(f"the list of {section}"):
            check_counts(section, getattr(model, f"getNum{section.title()}")())
    return document


def _parsed(text: str) -> tuple["SBMLDocument", set[str]]:
    # The text is already decoded, so the encoding that it declares is dropped.
    libsbml, body = sbml_module(), re.sub(r"^\s*<\?xml[^>]*\?>", "", text)
    packages = _used_packages(body)
    if found := sorted(packages.difference(_DECORATIVE_PACKAGES, ["comp"])):
        named = ("flux balance (the package 'fbc')" if title == "fbc" else f"the package '{title}'" for title in found)
        raise InputError(f"not supported: {'; '.join(named)}.")
    document = libsbml.readSBMLFromString(f'<?xml version="1.0" encoding="UTF-8"?>{body}')
    if error := _first_error(document):
        raise InputError(f"not valid SBML, {error}")
    if document.getModel() is None:
        raise InputError("the file holds no SBML model.")
    return document, packages


def _first_error(document: "SBMLDocument") -> str:
    for error in map(document.getError, range(document.getNumErrors())):
        # Any unsupported package that affects the model has already been refused.
        harmless = error.getErrorId() == sbml_module().RequiredPackagePresent or error.getPackage() == "fbc"
        if (error.isError() or error.isFatal()) and not harmless:
            return f"at line {error.getLine()}: {' '.join(error.getMessage().split())[:400]}"
    return ""


def _used_packages(text: str) -> set[str]:
    """Return the SBML packages that a file uses, and refuse deep nesting, which would crash libSBML's recursion."""
    packages: set[str] = set()
    # For each open element: its tag, its number of children so far, and the depth of its deepest child. Depth counts
    # operands, because libSBML stores a long sum as a chain of pairs.
    path: list[list] = [["", 0, 0]]

    def refuse_entities(*_: object) -> None:
        raise InputError("an SBML file has no use for a DOCTYPE or entities, and one with them is not read.")

    def refuse_depth() -> None:
        raise InputError(
            f"line {parser.CurrentLineNumber}: elements may nest {MAX_NESTING:,} deep, "
            f"and the operators within one another may have {MAX_OPERANDS:,} operands."
        )

    def enter(tag: str, attributes: dict[str, str]) -> None:
        for match in filter(None, map(_PACKAGE.fullmatch, (tag, *attributes))):
            if match[2] != "required" and (match[1] != "fbc" or match[2] in _OF_FLUX_BALANCE):
                packages.add(match[1])
        path[-1][1] += 1
        path.append([tag, 0, 0])
        if len(path) > MAX_NESTING:
            refuse_depth()

    def leave(_: str) -> None:
        tag, children, height = path.pop()
        height += max(children - 2, 0) * tag.endswith("apply")
        path[-1][2] = max(path[-1][2], height)
        if height > MAX_OPERANDS:
            refuse_depth()

    parser = expat.ParserCreate(namespace_separator=" ")
    parser.StartDoctypeDeclHandler, parser.StartElementHandler, parser.EndElementHandler = refuse_entities, enter, leave
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise InputError(f"not valid SBML, at line {error.lineno}: {expat.ErrorString(error.code)}.") from None
    return packages


def _flatten(document: "SBMLDocument", path: Path | None) -> None:
    libsbml = sbml_module()
    _check_submodels(document, path)
    if path is not None:
        document.setLocationURI(f"file:{path.resolve()}")
    options = libsbml.ConversionProperties()
    options.addOption("flatten comp", True)
    options.addOption("performValidation", False)
    options.addOption("abortIfUnflattenable", "none")
    if document.convert(options) != libsbml.LIBSBML_OPERATION_SUCCESS:
        raise InputError(f"its submodels (the package 'comp') could not be joined: {_first_error(document)}")


def _check_submodels(document: "SBMLDocument", path: Path | None) -> None:
    """Check every submodel file before libSBML opens it, and check the size that the flattened model will have."""

    @functools.cache
    def opened(file: Path) -> "SBMLDocument":
        with located(file.name):
            return _parsed(files.read_description(file))[0]

    @functools.cache
    def size(file: Path | None, key: str, depth: int) -> int:
        if depth > MAX_SUBMODEL_DEPTH:
            raise InputError(f"submodels may nest {MAX_SUBMODEL_DEPTH} deep, and '{key}' may not hold itself.")
        holder: Any = document if file == path else opened(file)
        plugin = holder.getPlugin("comp")
        if plugin and (external := plugin.getExternalModelDefinition(key)):
            source = external.getSource().removeprefix("file:")
            if file is None or re.match(r"\w\w+:|//", source):
                raise InputError(f"the submodel '{key}' lies in '{source}'. Only files on this computer are read.")
            return size(files.beside(file, source), external.getModelRef(), depth + 1)
        model = (plugin and plugin.getModelDefinition(key)) or holder.getModel()
        parts = model.getPlugin("comp").getListOfSubmodels() if model.getPlugin("comp") else ()
        own = model.getNumSpecies() + model.getNumReactions() + model.getNumParameters() + 1
        return own + sum(size(file, part.getModelRef(), depth + 1) for part in parts)

    externals = document.getPlugin("comp").getListOfExternalModelDefinitions()
    if (count := max(size(path, key, 0) for key in ("", *(own.getId() for own in externals)))) > 3 * MAX_ENTRIES:
        raise InputError(f"with its submodels it has {count:,} parts, and the limit is {3 * MAX_ENTRIES:,}.")
