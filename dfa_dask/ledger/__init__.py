"""The shop's books: its lines as they came, how deliveries change them, and the purchases that follow from them."""
