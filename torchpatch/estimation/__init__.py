"""What the user did not give: the noise, the blur, and the motion between frames."""
