"""Every constant that shapes what `krige` predicts. docs/maths.md says how they were chosen.

The priors of single parameters follow from their `Domain`: see `Candidates`, `Warp` and `Field`.
"""

# Averaging over the kernel
AVERAGE_UP_TO = 300  # rows; beyond this the parameters' uncertainty hardly moves an interval
MEMBERS = 12
PRIOR_SD = 0.8  # as a share of half a parameter's plausible range
# No real field follows one of our kernels, and the full likelihood is then too sure of the best.
TEMPERING = 0.5
# From rough to smooth. Too smooth a kernel makes intervals too narrow; too rough only widens them.
FAMILY_ODDS = (8, 4, 2, 0.1)
EXACT_SHARE = 0.2  # the prior chance that the data come from a simulator with no noise
EXACT_SHARE_WITH_KNOWN_ERRORS = 0.8  # the same for no noise beyond `error_sd`
EXACT_SHIFT = 15  # how much lower the log nugget then lies

# The warp
WARP_TEMPERING = 0.7  # while the warp is chosen
WARPED_TEMPERING = 0.6  # after that: a warped field is nearer to the truth than a plain one
SKEW_EVIDENCE = 0.4  # a warp is kept if its skew lies this many widths of its 95% interval from 0
SKEW_ROWS = 18  # fewer rows need less evidence, in proportion: they can hardly show any
FEWEST_LEVELS = 5  # distinct values; fewer show no shape
LEAST_SKEW = 0.5  # a smaller one is not worth a warp, however many rows show it
WARP_ROWS = 7.5  # a warp fitted to n rows widens the errors by a share (this/n)², for its own error
FIRMNESS = 3.0  # of a noisy field's long tail
# A simulator's runs pin the warp down, so it is trusted further beyond them. But a smooth kernel
# underrates a steep corner of the inputs, at all points of that corner alike.
EXACT_NUGGET = 1e-4  # below which data count as exact
REACH = 0.7
SHARED_ERROR = 1.6  # at the end of the long tail, as a multiple of a point's own error
FEW_RUNS = 12  # for each input; with more, corners are explored and the shared error fades

# Censored values
ROUNDS = 4  # of fitting the parameters and the stand-ins in turn

# The local scale
LOCAL_NEIGHBOURS = (2, 4, 8, 16, 32, 64)  # the bandwidths tried, as distances to such a neighbour
LOCAL_PRIOR_ROWS = (0.5, 2.0, 8.0)  # the weights tried for the stationary scale
HEAVY_DFS = (3.0, 4.0, 6.0, 10.0, 20.0)
TRUSTED_RESIDUALS = 300  # with so many, their overall size and the fitted scale count alike
LOCAL_PRICE = 3.0  # the gain in leave-one-out log score that a local scale must show
HEAVY_PRICE = 2.0  # the same for heavier tails alone

# Wild values
WILD_GAP = 1.0  # a value is suspect if its log lies this many ranges beyond the others' logs
WILD_RESIDUAL = 6.0  # in robust standard errors; half the log of the number of rows is added
WILD_ROWS = 52  # (this/n)² is added too, since few rows hide how heavy a tail is
WILD_SIZE = 1.0  # the least residual that matters, in standard deviations of the values
WILD_SUSPICION = 0.5  # this share of both is enough to fit few data again without a row
WILD_SHARE = 0.03  # of the rows; more are a pattern
