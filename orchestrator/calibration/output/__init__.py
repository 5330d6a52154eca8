"""What the user gets: the new scenario, the findings and the page."""
