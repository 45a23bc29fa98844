"""The sizes below which a number is taken for zero. Each is relative to what it is a share of.

These are limits of arithmetic. A threshold that was tuned to hold a test's level stands beside its
rule, and names the case of the calibration that covers it.
"""

# A column that earlier ones leave less of is aliased, as in R's lm(). Its square is near rounding.
ALIASED = 1e-7
# A cosine below this is a right angle. It is the root of the rounding in a sum of squares.
ORTHOGONAL = 1e-8
# Two results that are equal in theory differ by less, after a few products or a factorisation.
NEGLIGIBLE = 1e-9
# What an exact fit leaves: of a residual, of a singular value, or of 1 less a leverage.
EXACT_FIT = 1e-10
# Numbers that took only a few operations, such as weights, are equal if they differ by less.
ROUNDING = 1e-12
