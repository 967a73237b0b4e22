"""What algorithms return, and the questions that those answer."""
