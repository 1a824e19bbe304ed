"""What a failure probability tells beside its value, and its results that have no levels."""
