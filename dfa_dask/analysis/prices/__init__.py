"""How the shop's prices moved, how its products' shares answered, and who buys when they are low."""
