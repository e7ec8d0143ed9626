"""The allowances for float64 rounding that keep a reported bound valid and a reported placement feasible."""

# A lower bound gives up this share of the terms that were added up for it. Pairwise summation of a billion
# terms loses under 1e-14 of their total, and the terms themselves carry a few roundings each.
BOUND_ALLOWANCE = 1e-13
# Sizes of 0.1 and 0.2 should fit in 0.3, although their float64 sum is a little more.
SIZE_ALLOWANCE = 4e-13
# A load may pass its limit by this share only where rounding leaves no other way to serve every request.
LOAD_ALLOWANCE = 1e-12
# Two sums of the same costs in another order differ by less than this share.
SAME_COST = 1e-14
# A gap up to this counts as optimal. It is far above the allowances, so that they cannot prevent a proof.
OPTIMAL_GAP = 1e-9
# A subproblem's bound gives up this share of the magnitude of its terms, once for each term. It is four times
# what one float64 operation can lose.
ALLOWANCE_PER_TERM = 2.0**-51
# A proof's targets give up this share, and its bound twice as much, for the rounding of whoever verifies it.
PROOF_ALLOWANCE = 1e-11
# In the certificate, an object may bid if it exceeds the unpinned capacity by no more than this share of the
# capacity. To leave out an object that does fit would make the bound too high.
BIDDER_SIZE_ALLOWANCE = 1e-12
# A move in the game must gain this share of the sums behind it. A smaller gain could be rounding, and best
# response could then cycle.
MIN_MOVE_GAIN = 1e-12
# The bound from an equilibrium gives up this share, to cover the gains that are too small to count as moves.
EQUILIBRIUM_ALLOWANCE = 8 * MIN_MOVE_GAIN


def safe_difference(total: float, deduction: float) -> float:
    """Return `total` − `deduction`, lowered by as much as rounding may have added. Both are sums of costs."""
    return total - deduction - BOUND_ALLOWANCE * (total + deduction)


def recorded_difference(total: float, deduction: float) -> float:
    """Return the same difference, lowered so that a verifier of a proof is sure to find no less."""
    return total - deduction - 2 * PROOF_ALLOWANCE * (total + deduction)
