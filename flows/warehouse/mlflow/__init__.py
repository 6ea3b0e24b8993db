"""What MLflow should hold, and how far logging got."""
