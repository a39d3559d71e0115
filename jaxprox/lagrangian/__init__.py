"""The augmented Lagrangian method, for `f(x) + g(x) + h(c(x))`."""
