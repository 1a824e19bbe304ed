"""How near does a learned likelihood come to a random simulator's true posterior?"""
