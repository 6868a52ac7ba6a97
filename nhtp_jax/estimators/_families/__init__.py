"""One file for each family of model: its objective, its extra parameters and its score."""
