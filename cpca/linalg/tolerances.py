"""The sizes below which a number is taken for zero. Each is relative to what it is a share of.

These are limits of arithmetic. A threshold that was tuned to hold a test's level stands beside its
rule, and names the case of the calibration that covers it.
"""

# A column that earlier ones leave less of is aliased, as in R's lm(). Its square is near rounding.
ALIASED = 1e-7
# Two results that are equal in theory differ by less, after a few products or a factorisation.
NEGLIGIBLE = 1e-9
# A leverage this close to 1 belongs to a row that is fitted exactly.
EXACT_FIT = 1e-10
# Two inputs that are meant to be equal, such as weights, differ by less.
ROUNDING = 1e-12
