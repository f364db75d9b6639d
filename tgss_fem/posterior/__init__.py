"""The statistical model: priors, the evidence and intervals. Nothing here imports DOLFINx."""
