"""The mapping process, which connects the mapper to the bus and the store."""
