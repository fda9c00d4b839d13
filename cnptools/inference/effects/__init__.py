"""What each uncertainty does to a fit: pulls, impacts, shares of an error, and bands."""
