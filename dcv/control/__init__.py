"""The controller: one function around a law, and its stored form."""
