"""Does a wrong result warn, and a right one not?"""
