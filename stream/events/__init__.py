"""From triggers to candidates: when each is analysed, and what is then said about it."""
