"""The user's own equations, given as UFL forms."""
