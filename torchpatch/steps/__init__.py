"""What several methods do: first guesses, colour transforms, group filters, learning a mixture."""
