"""From a torch module to a graph of plain values, which CasADi runs."""
