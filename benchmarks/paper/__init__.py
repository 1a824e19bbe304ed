"""Do the experiments of Chiachío, Beck, Chiachío and Rus (2014) come out as printed?"""
