"""Settling how a log writes time, and reading it."""
