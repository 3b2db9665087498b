"""What the studies share: injections, the record of finished cases, statistics and tables."""
