"""The noise: its size and correlation, outliers, rounding and the discretisation error."""
