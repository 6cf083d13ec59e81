"""The retail method on a catalogue: a nested logit, share = P(group | customer) × P(product | group, customer).

The upper level is the plain retail model with groups for products, so tastes and drift are of groups. The lower level
is calendar × habit among one group's products.
"""
