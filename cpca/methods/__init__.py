"""One method each: it chooses Z, G, H, K and L, and gives the results its own names."""
