"""`gdpruler bench`: measures enforcers of its own against baselines of its own."""
