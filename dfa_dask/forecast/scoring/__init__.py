"""Applying a forecaster: candidates, their scores, and the tables made of them."""
