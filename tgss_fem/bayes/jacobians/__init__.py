"""The Jacobian of the whitened data: from products alone, or from sparse blocks on coarse grids."""
