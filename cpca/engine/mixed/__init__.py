"""The linear mixed model, fitted to many responses at once by REML. Read in this order.

design.py      The fixed and the random columns: y = Xβ + Zb + e, and V = σ²(I + ZΓZ').
sums.py        The few sums for each unit, through which alone the data enter.
criterion.py   The REML criterion and its derivatives, for a batch of responses.
newton.py      Its minimum.
fit.py         The outline, and what a fit keeps.
"""
