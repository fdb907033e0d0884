"""The napari plugin. Only `widget` needs Qt, and torch loads with the first run."""
