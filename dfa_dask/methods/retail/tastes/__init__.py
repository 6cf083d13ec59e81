"""The products' loadings and the customers' mean tastes."""
