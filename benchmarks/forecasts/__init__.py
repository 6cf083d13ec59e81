"""The forecast beside its rivals, on logs of your own. See docs/evidence.md."""
