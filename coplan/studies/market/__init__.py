"""Multi-year expansion for market benefit, after Keypour, Haghifam and Seifi (2007)."""
