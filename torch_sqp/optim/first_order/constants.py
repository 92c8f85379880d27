"""The engine's constants. None has a unit, and none depends on the clock or on the run's length."""

# --- The metric ---
# No entry of H⁻¹ exceeds the typical one by more than this factor. Otherwise units whose gradients
# have died, and whose entries are therefore huge, would take the whole correction. If all
# constraints are exact, a tensor whose gradients are small throughout, such as gates, has its own
# typical entry. With sampled ones that would amplify their noise.
METRIC_CAP = 10.0
# The factor by which that cap may overstate the change in a multiplier. At about ten it swings.
OVERSHOOT = 3.0
# Together the rows' terms yᵢ∇cᵢ stay within this multiple of the loss's largest gradient. Beyond it
# Adam follows the constraints alone anyway, and a larger y would only inflate its moments.
CEILING = 100.0

# --- Exact constraints ---
# A constraint is cheap, and evaluated in every step, if one call computes no more tensor entries
# than this, or than the model has parameters.
CHEAP_WORK = 2**18
# Errors of the linear model are measured in typical changes: how far one free step moves a row.
# The error that may gather before a cheap constraint is differentiated again, and the most steps:
# an old Jacobian turns Adam the wrong way, which raises the final loss.
CHEAP_DRIFT, LONGEST_JACOBIAN_AGE = 0.2, 10
# Adam's moments describe the loss within so many of its steps. A longer correction does not use
# their metric, which would bend the weights, and they forget what came before it.
LONG_MOVE = 4.0
# The error at which a costly constraint should be evaluated again, and the most steps.
COSTLY_ERROR, LONGEST_INTERVAL = 3.0, 50

# --- Constraints known from minibatches ---
# A batch's share in the estimate of the values. It and the shares below are those at the peak lr.
BATCH_SHARE = 0.1
# They fall with the square root of lr, to no less than this factor.
LEAST_AVERAGING_FACTOR = 0.1
# Steps between multiplier updates. Adam's momentum lasts ten, so little is lost in five.
UPDATE_INTERVAL = 5
# The share of the violation that a step is asked to remove. Asking for all of it traps a young
# network in whatever trivial model is feasible.
SPEED = 0.03
# Nor is it asked to remove more than this share of what an Adam step could. While a limit is out of
# reach, the multiplier then grows no faster than Adam's moments can follow. The trust radius of
# exact constraints shrinks to the same share.
REACH = 0.25
# The share of the way to the QP's multipliers that a step goes. Also for a costly constraint,
# whose flicker would inflate Adam's second moment.
MULTIPLIER_SHARE = 0.04
# The rows' damping, which distrusts a noisy Jacobian.
UPDATE_DAMPING = 1e-3
# With this few of a batch's samples to each mean, the damping is as large as the rows themselves.
FEW_SAMPLES = 5
# Steps between renewals of the Jacobian, the batches that one reads, and the most rows in it. So
# renewals cost a fixed share of training, however many rows there are.
RENEWAL_INTERVAL, RENEWAL_BATCHES, RENEWAL_ROWS = 40, 4, 24
# A fresh Jᵀy refutes the stored Jacobian's if their lengths differ by more than this factor.
MISMATCH = 8.0
# A violation stands out from the noise of its estimate beyond so many standard errors.
SIGNIFICANT = 3.0
# In one update, a multiplier changes by this share of itself for each unit of its row's lag.
BOOST, MOST_LAG = 0.2, 4.0
# Jᵀy is wound up beyond this share of the loss's largest gradient. Its growth then slows by the
# square of that excess.
WINDUP = 0.25
# If only scatter violates a limit, it stops growing at this multiple of the loss's recent gradient.
# No batch's gradient exceeds the longest earlier one by more.
HELD_WINDUP = 1.5
# An exact evaluation comes after this many epochs of minibatches, and no sooner than these steps.
CHECK_EPOCHS, LEAST_CHECK_INTERVAL = 4, 100

# --- The end of training ---
# The user is told if restoration moves further than this share of the steps' root sum square.
# It may move as far again to spend slack.
COSTLY_MOVE = 0.25
