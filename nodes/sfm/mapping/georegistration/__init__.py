"""Where models lie on Earth, and what that says about their shape."""
