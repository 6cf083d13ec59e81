"""Applying a rule: candidates, their scores, and the tables made of them."""
