"""How much posterior does each simulation buy?"""
