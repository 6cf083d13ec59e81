"""What is worked out from a model, one module an answer. Pages only show it."""
