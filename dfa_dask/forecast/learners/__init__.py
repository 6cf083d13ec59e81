"""Learning a forecast's rule from earlier origins of the same history."""
