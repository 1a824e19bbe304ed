"""Does a run survive what goes wrong around it?"""
