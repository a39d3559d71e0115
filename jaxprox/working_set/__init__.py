"""The default method on a data matrix, where cost should follow the support.

`evaluation` reads f by a working set of A's columns, which `screening` chooses and `dense` or
`sparse` keeps. Where that would not pay, `whole` and `gram_series` use every column. `solver`
solves the Newton subproblem on what any of them offers, and `direct` has its ways to factorise.
"""
