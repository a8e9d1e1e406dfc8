"""What crosses a process boundary: messages, logs, the store, cameras and the client."""
