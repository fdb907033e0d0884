"""A batch of small pictures, denoised all at once.

For these, the stages' own tensor operations would take longer than the method. This does what they
do, for a whole load of frames in each operation. Frames are `(frames, channels, *space)`, and only
the method gets the channels first.
"""
