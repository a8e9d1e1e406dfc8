"""Ground control: points marked in images, which georegister a model or give it a scale."""
