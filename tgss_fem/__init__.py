"""Recover c in −Δu + cu = f from noisy measurements of u."""
