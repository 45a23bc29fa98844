"""One module a method: each chooses Z, G, H, K and L and calls the engine. Private."""
