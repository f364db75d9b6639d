"""report.html: a result in words and pictures, as one file that needs nothing else."""
