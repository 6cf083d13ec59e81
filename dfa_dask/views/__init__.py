"""A model as forecasts and answers both look at it: by category, in samples, with its fees, prices and titles."""
