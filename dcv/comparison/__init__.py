"""Compare finished runs, over seeds and on the test scenarios that they share."""
