"""Learning a forecaster from earlier origins of the same history."""
