collect_ignore = ["session.py"]  # Importing it for doctests would open a viewer.
