"""Trade-offs between investment, congestion and private money, after Rashidi (2017)."""
