"""How few runs does a failure probability take, and is it right?"""
