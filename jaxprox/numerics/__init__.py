"""Numerical tools on plain arrays and functions: linear solvers, searches and derivatives."""
