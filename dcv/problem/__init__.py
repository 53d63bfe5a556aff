"""What a case is: named variables, their distributions, equations and checks."""
