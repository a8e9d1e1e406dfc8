"""Ground control: marked points that hold a model to a survey, or give it a scale."""
