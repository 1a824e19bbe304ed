"""Telling whether the user's code, or anything that it can reach, has changed."""
