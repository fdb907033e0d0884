"""One module for each format. Its `FORMAT` is all that the rest knows of it.

A module imports its library only when it reads or writes, through `picture.optional`.
"""
