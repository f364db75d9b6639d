"""What speeds up the methods that regularise by stopping, and so have no prior."""
