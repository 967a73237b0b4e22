"""SBML and PEtab."""
