"""The solvers, each with the class or function through which users meet it."""
