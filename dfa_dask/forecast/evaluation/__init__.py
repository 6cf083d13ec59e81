"""Scoring a forecast on days that it has not seen."""
