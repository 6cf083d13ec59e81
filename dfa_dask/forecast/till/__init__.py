"""The forecast of the whole till: the shop's weeks, and how they are shared among groups of products or stores."""
