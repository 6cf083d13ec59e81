"""The retail method: rate = volume_i(t) × share_ij(t), with share ∝ calendar_j(t) × habit_ij(t) × exp(θ_i(t)·a_j).

`schedule` has the order of a fit, and `rates` the finished model. docs/methods.md gives the reasons.
"""
