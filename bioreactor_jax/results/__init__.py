"""The results that algorithms return, and the statistics that can be read from them."""
