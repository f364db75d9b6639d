"""Equations in time: R(u, du/dt, p, t; v) = 0, solved as a sequence of steady ones."""
