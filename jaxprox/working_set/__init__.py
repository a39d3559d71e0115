"""Working on the few columns of A that a sparse solution needs, so that cost follows the support.

`screening` chooses the columns, and `dense` or `sparse` keeps them ready for products. On them,
`evaluation` gives f, `restriction` gives g, and `solver` solves the Newton subproblem. `forecast`
bounds the gradient on the others.
"""
