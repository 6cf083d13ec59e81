"""The simulation study of the paper, run again: `python -m pipelines.simulation`."""
