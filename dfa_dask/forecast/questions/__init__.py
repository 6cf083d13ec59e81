"""Any question about each customer's coming days, learned from the same question at earlier origins."""
