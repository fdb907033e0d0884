"""From the frames of a burst, read one at a time, to one picture and its noise."""
