"""The problem file: its keys and faults, and the problem that it describes."""
