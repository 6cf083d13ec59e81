"""The pooled method: log rate = intercept_j + activity_i(t) + θ_i(t)·a_j, with a learned prior over paths.

A *row* is one customer in one bin of time. Its *channels* are the activity and then the factors. A row's
symmetric matrix over channels is packed as in `numerics.derivatives`: the activity's line, then the factors'
triangle. A customer's *effects* are their whitened random effects: standard normal under the prior.
"""
