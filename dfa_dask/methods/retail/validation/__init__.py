"""What held-out baskets and split halves say: the rank, each term's gain, and the stable factors."""
