"""How do the pictures and the report look?"""
