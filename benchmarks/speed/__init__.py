"""What time and memory does the package add, and how busy does it keep the workers?"""
