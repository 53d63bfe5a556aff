"""A controller for other tools: as C, an FMU, a CasADi function or a table of loops."""
