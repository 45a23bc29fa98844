"""Permutation tests. To see what is permuted for a given term, and why, read in this order.

design.py            What may move, and what shares a sign: every rule, side by side.
hypotheses.py        Which terms are tested against which, and by which tester.
independent_rows.py  The scheme for a term, where the rows are independent and equal in spread.
whole_units.py       The schemes under Error(), or with equal_var=False. unit_plans.py chooses one.
statistics/          What is computed of each rearrangement.

The other tests are of unconstrained components, dispersion, pairs and responses, selection, fitted
variables, the fourth corner, and the block methods. Each has a file, and takes the same design.
"""
