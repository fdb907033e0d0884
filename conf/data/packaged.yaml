# The pictures that come with scikit-image.
root: null
