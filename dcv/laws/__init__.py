"""Control laws: a controlled variable, and the way that it is held at zero."""
