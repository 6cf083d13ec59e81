"""How each customer's tastes move around their mean."""
