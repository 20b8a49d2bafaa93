"""What a study gives: its record, statistics, text and folder. Nothing here solves anything."""
