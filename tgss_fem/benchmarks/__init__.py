"""The experiments of the paper."""

# They stand here, since the process that draws must not load DOLFINx.
CURVES = ("curves.csv", "curves.png")
