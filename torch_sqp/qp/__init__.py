"""The quadratic subproblems and their solvers: pure functions on tensors.

Vectors of length n (the variables) keep the type they are given. Everything of length m (the
constraint rows) is float64. All of it stays on the device of the input.
"""
