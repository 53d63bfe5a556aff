"""How a case is declared and checked."""
