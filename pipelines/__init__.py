"""Ready-made studies, written on the public API."""
