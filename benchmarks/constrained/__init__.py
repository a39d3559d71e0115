"""Sums of penalties and general constraints, against CVXPY and other peers."""
