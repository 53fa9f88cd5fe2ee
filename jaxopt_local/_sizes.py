"""The sizes at which a solve changes its algorithm, with the reason for each."""

# The default method, and its check.

# Beyond this a tiny entry of x is more likely chance than a sign of a tiny variable.
FEW_VARIABLES = 100
# Up to this the check measures every direction, in O(n³) work, and BFGS is the default. Beyond it
# a given pattern is worth a sparse method.
LARGEST_DENSE = 200
# Beyond this a dense factorisation takes longer than an iterative solve, in a fit or a derivative.
LARGEST_FACTORISED = 1000
# The dogleg method for roots is far surer than Newton-Krylov, so it is kept for longer.
LARGEST_FOR_DOGLEG = 2000
# Up to this a Krylov basis would be as large as the matrix.
LARGEST_WITHOUT_KRYLOV = 50
# Beyond this Newton-CG truncates its solves. A few variables are cheap to solve for in full.
LARGEST_UNTRUNCATED = 10
# Beyond this the cross-entropy method has too few samples to learn a full covariance.
LARGEST_FULL_COVARIANCE = 50
# With so many variables for each residual, a fit factorises the residuals' side.
WIDE = 4

# Constraints.

# Up to this many variables and constraints together, a pattern is not worth finding.
LARGEST_WITHOUT_PATTERN = 150
# Finding it takes O(√n) products, which beyond this is longer than a solve.
LARGEST_DETECTED = 200_000
# The interior-point method minds ill-conditioning less than the augmented Lagrangian does, so it
# stays the default while a step takes no more than this work, which is a fraction of a second.
MOST_WORK = 2 * 10**9

# Memory.

# Columns of a Jacobian that are computed at once.
COLUMNS_AT_ONCE = 128
# A larger Jacobian is not formed unless the user asks for it.
MOST_DENSE_ENTRIES = 2**26
# Beyond this a covariance would cost more time and memory than the fit.
MOST_PARAMETERS = 4096
# A dense method holds a few matrices at once, so this is several gigabytes.
LARGEST_MATRIX_BYTES = 2**31

# Speed alone: the answer is the same on both sides, but for rounding.

# A loop of so few trips is less to compile written out.
UNROLLED_TRIPS = 4
# Up to this, vectors are multiplied entry by entry, which XLA fuses. In a batch on an accelerator,
# loops and linear algebra are written out in full too.
TINY = 8
# The same for a product of matrices, counted in multiplications.
FUSED_PRODUCT = 4000
# The same for a search's samples, in rows and columns, and for ranking them without a sort.
FUSED_ROWS, FUSED_COLUMNS, COUNTED_RANKS, PICKED_IN_TURN = 64, 12, 128, 6
# Entry by entry, the program of a damped step grows with the cube of the rows.
MOST_SCALAR_ROWS = 5
# On the CPU a LAPACK call costs more than the arithmetic up to about this, and keeps XLA from
# compiling the solver's loop into one kernel.
WRITTEN_OUT_SIZE = 20
# XLA hands larger arrays to vector libraries, which a single kernel cannot call.
LARGEST_IN_ONE_KERNEL = 1024
# One pass over a vector this long costs more than a branch that could spare it.
LONG_VECTOR = 4096
# Shared data of this many entries make each evaluation a matrix product worth batching.
SHARED_DATA_SIZE = 4096
# So many scalar roots are worth compiling the function again, for a loop over blocks of them.
LEAST_BLOCKED_BATCH = 4096
# A product with so large an operand is worth a program of its own for the CPU. See `fast_products`.
SLOW_PRODUCT = 1024
