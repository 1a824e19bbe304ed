"""The mathematics, as state machines. No Ray, no files, no clock."""
