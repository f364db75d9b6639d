"""What a result's notes say: each names a cause that the evidence supports, and what to do."""
