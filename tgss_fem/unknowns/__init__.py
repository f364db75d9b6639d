"""What is sought: constants, zones and fields, and the vector x that holds them all."""
