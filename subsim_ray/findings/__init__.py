"""What a run found and what that is worth: records, their figures, checks and the verdict."""
