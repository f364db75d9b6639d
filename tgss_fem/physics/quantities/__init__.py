"""Quantities of interest: numbers that the model predicts and that nobody measured."""
