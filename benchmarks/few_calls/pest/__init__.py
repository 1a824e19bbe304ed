"""A PEST case, brought over by `init --from`."""
