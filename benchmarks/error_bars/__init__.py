"""Are the estimates unbiased, and their stated errors true?"""
