"""The shop as of a day, for the fit and the forecast alike: faded counts, sales, and samples of pairs."""
