# The pictures in data.root.
root: ???
