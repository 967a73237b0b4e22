"""Import and export of SBML, and import of PEtab."""
