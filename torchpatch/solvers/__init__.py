"""What several methods do: plug-and-play splitting, initial guesses, learning a mixture."""
