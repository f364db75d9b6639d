"""Reads a finished run and says what the user should know. It changes nothing."""
