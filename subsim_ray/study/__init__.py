"""The study file: read, checked, and built into the objects of the Python call."""
