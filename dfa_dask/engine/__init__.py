"""Fitting on a cluster: blocks, rounds, candidate ranks and checkpoints."""
