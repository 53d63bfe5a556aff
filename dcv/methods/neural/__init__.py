"""The neural methods: dynamic controlled variables, and the explicit policy as baseline."""
