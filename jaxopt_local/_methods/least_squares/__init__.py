"""Methods for sums of squares and for likelihoods."""
