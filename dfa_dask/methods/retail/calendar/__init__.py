"""What moves with the date: each product's share of the sales, and each customer's volume."""
