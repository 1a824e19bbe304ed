"""How do other packages do? The modules that import one run in a Python that has it."""
