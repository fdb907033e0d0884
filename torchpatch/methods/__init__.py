"""The eight methods. What several of them do is in `solvers/`."""
