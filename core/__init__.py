"""Physics and statistics on arrays. Knows nothing of Kafka, files or networks."""
