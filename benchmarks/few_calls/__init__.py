"""How right is a posterior from few runs of a solver?"""
